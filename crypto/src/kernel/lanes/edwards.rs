//! The curve in its Edwards form, `y^2 - x^2 = 1 + d x^2 y^2`, where any two points can be added.
//!
//! The formulas are those of Hisil, Wong, Carter and Dawson (2008). As `d` is not a square, they
//! have no exceptions: they hold for equal points, the identity and points of low order.

use super::field::{Field, Woven, product, root_powers};
use super::fraction::Fraction;
use super::vector::Vector;

/// -121665 / 121666.
const D: [u64; 4] =
    [0x75eb4dca135978a3, 0x00700a4d4141d8ab, 0x8cc740797779e898, 0x52036cee2b6ffe73];
const TWICE_D: [u64; 4] =
    [0xebd69b9426b2f159, 0x00e0149a8283b156, 0x198e80f2eef3d130, 0x2406d9dc56dffce7];
const ROOT_OF_MINUS_ONE: [u64; 4] =
    [0xc4ee1b274a0ea0b0, 0x2f431806ad2fe478, 0x2b4d00993dfbd7a7, 0x2b8324804fc1df0b];

/// A point with `x = e / g` and `y = h / f`, as doubling and addition leave it.
#[derive(Clone, Copy)]
pub(super) struct Point<F> {
    e: F,
    f: F,
    g: F,
    h: F,
}

/// A point with one denominator: `y + x`, `y - x` and `t = x y`, all times `z`.
pub(super) struct Extended<F> {
    plus: F,
    minus: F,
    t: F,
    z: F,
}

/// A point ready to be added: limbs of the `plus`, `minus`, `2 d t` and `2 z` of its [`Extended`] form.
pub(super) type Addend<V> = [[V; 5]; 4];

impl<V: Vector, F: Field<Vector = V>> Point<F> {
    #[inline(always)]
    pub(super) fn identity() -> Self {
        let one = F::small(1);
        Self { e: F::small(0), f: one, g: one, h: one }
    }

    /// One of the two points that have each Montgomery u-coordinate, and a mask of the lanes where
    /// there is none, because `u` lies on the twist. Those lanes hold no meaningful value.
    pub(super) fn lift(coordinates: &[F]) -> Woven<(Self, V)> {
        // With y = (u - 1) / (u + 1), the curve's equation gives x^2 as a fraction.
        let mut points = Woven::new();
        let mut squares = Woven::new();
        let mut products = Woven::new();
        for u in coordinates {
            V::call(
                #[inline(always)]
                || {
                    let u = u.as_product();
                    let one = F::small(1);
                    let h = F::difference(&u, &one.as_product());
                    let f = F::sum(&u, &one.as_product());
                    let hh = product(&h, &h);
                    let ff = product(&f, &f).as_product();
                    let above = F::difference(&hh.as_product(), &ff);
                    let below = F::sum(&product(&hh, &F::constant(D)).as_product(), &ff);
                    points.push(Self { e: above, f, g: one, h });
                    products.push(product(&above, &below));
                    squares.push((above, below));
                },
            );
        }

        // If the fraction has a root, `root` is one, or one of its negative (RFC 8032, 5.1.3).
        let mut lifted = Woven::new();
        for ((point, (above, below)), power) in
            points.iter().zip(&squares).zip(&root_powers(&products))
        {
            V::call(
                #[inline(always)]
                || {
                    let root = product(above, power);
                    let check = product(&product(&root, &root), below).as_product();
                    let not_root = F::difference(&check, &above.as_product()).nonzero_mask();
                    let not_negative = F::sum(&check, &above.as_product()).nonzero_mask();
                    let turned = product(&root, &F::constant(ROOT_OF_MINUS_ONE));
                    let e = F::choose(not_root, &turned, &root);
                    lifted.push((Self { e, ..*point }, not_root.and(not_negative)));
                },
            );
        }
        lifted
    }

    /// The Montgomery u-coordinate, `(1 + y) / (1 - y)`.
    pub(super) fn u_coordinate(&self) -> Fraction<F> {
        V::call(
            #[inline(always)]
            || {
                let f = self.f.as_product();
                let h = self.h.as_product();
                Fraction::new(&F::sum(&f, &h), &F::difference(&f, &h))
            },
        )
    }

    pub(super) fn double(&mut self) {
        V::call(
            #[inline(always)]
            move || {
                let x = F::carry(&self.e.mul(&self.f));
                let y = F::carry(&self.h.mul(&self.g));
                let z = F::carry(&self.g.mul(&self.f));
                let xx = x.square();
                let yy = y.square();
                self.g = F::difference(&yy, &xx);
                self.h = F::sum(&yy, &xx);
                let xy = x.mul(&y);
                self.e = F::sum(&xy, &xy);
                self.f = z.twice_square_minus(&self.g);
            },
        )
    }

    pub(super) fn extend(&self) -> Extended<F> {
        V::call(
            #[inline(always)]
            move || {
                let (x, y) = (self.e.mul(&self.f), self.h.mul(&self.g));
                Extended {
                    plus: F::sum(&y, &x),
                    minus: F::difference(&y, &x),
                    t: F::carry(&self.e.mul(&self.h)),
                    z: F::carry(&self.g.mul(&self.f)),
                }
            },
        )
    }

    /// Becomes `point + addend`, or `point - addend` in the lanes where `negative` is all ones.
    pub(super) fn set_sum(&mut self, point: &Extended<F>, addend: &Addend<V>, negative: V) {
        V::call(
            #[inline(always)]
            move || {
                // Negating x swaps `plus` with `minus`, and negating t swaps f with g.
                let plus = F::from_limbs(addend[0]);
                let minus = F::from_limbs(addend[1]);
                let t = F::from_limbs(addend[2]);
                let z = F::from_limbs(addend[3]);
                let a = point.minus.mul(&F::choose(negative, &plus, &minus));
                let b = point.plus.mul(&F::choose(negative, &minus, &plus));
                self.e = F::difference(&b, &a);
                self.h = F::sum(&b, &a);
                let c = point.t.mul(&t);
                let d = point.z.mul(&z);
                let f = F::difference(&d, &c);
                let g = F::sum(&d, &c);
                self.f = F::choose(negative, &g, &f);
                self.g = F::choose(negative, &f, &g);
            },
        )
    }
}

impl<V: Vector, F: Field<Vector = V>> Extended<F> {
    pub(super) fn to_addend(&self) -> Addend<V> {
        V::call(
            #[inline(always)]
            move || {
                let t = product(&self.t, &F::constant(TWICE_D));
                let z = self.z.as_product();
                [self.plus.limbs(), self.minus.limbs(), t.limbs(), F::sum(&z, &z).limbs()]
            },
        )
    }
}
