//! All that the lane algorithms ask of a CPU.

/// The most lanes that any vector has: 512 bits of 32-bit words.
pub(crate) const MAX_LANES: usize = 16;

/// A vector register of at most 64 bytes, seen as little-endian lanes of 32, 64 or 128 bits.
///
/// Operations are single instructions only when inlined into [`Vector::call`]. So a function that
/// uses them either is `#[inline(always)]` or wraps its body in `call`, and no closure of an
/// iterator or array method uses them at all. Shift counts are below the lane's width.
pub(crate) trait Vector: Copy + Send + Sync + 'static {
    const BYTES: usize;
    const LANES32: usize = Self::BYTES / 4;
    const LANES64: usize = Self::BYTES / 8;
    const LANES128: usize = Self::BYTES / 16;

    /// Runs an `#[inline(always)]` closure as a function of its own, compiled for this vector's CPU.
    fn call<R>(body: impl FnOnce() -> R) -> R;

    /// Reads the first `BYTES` bytes.
    fn load(bytes: &[u8]) -> Self;
    /// Reads all of fewer than `BYTES` bytes, and zeros for the rest.
    fn load_partial(bytes: &[u8]) -> Self;
    /// Writes the first `BYTES` bytes.
    fn store(self, bytes: &mut [u8]);
    /// Writes all of fewer than `BYTES` bytes.
    fn store_partial(self, bytes: &mut [u8]);

    fn splat32(word: u32) -> Self;
    fn splat64(word: u64) -> Self;
    fn splat128(bytes: [u8; 16]) -> Self;

    /// The same value, hidden from the compiler, which can then neither rewrite the arithmetic
    /// around it nor change the order of two pinned values.
    fn pinned(self) -> Self;

    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    fn xor3(self, second: Self, third: Self) -> Self;
    /// Each bit from `ones` where `self` has a one, and from `zeros` elsewhere.
    fn choose(self, ones: Self, zeros: Self) -> Self;
    /// Each bit as at least two of the three have it.
    fn majority(self, second: Self, third: Self) -> Self;

    fn add32(self, other: Self) -> Self;
    fn shr32(self, bits: u32) -> Self;
    fn rotr32(self, bits: u32) -> Self;

    fn add64(self, other: Self) -> Self;
    fn sub64(self, other: Self) -> Self;
    fn shl64(self, bits: u32) -> Self;
    fn shr64(self, bits: u32) -> Self;
    fn rotr64(self, bits: u32) -> Self;

    /// The lanes of `self` and `other` in turn, starting with `self`, as two vectors.
    fn zip32(self, other: Self) -> [Self; 2];
    /// The same with 64-bit lanes.
    fn zip64(self, other: Self) -> [Self; 2];
    /// Picks bytes within each 128-bit lane by `pattern`. An index of 0x80 gives zero.
    fn shuffle_bytes(self, pattern: Self) -> Self;

    /// One AES round in each 128-bit lane.
    fn aes_round(self, key: Self) -> Self;
    /// The same without MixColumns.
    fn aes_last_round(self, key: Self) -> Self;

    #[inline(always)]
    fn zero() -> Self {
        Self::splat64(0)
    }

    #[inline(always)]
    fn lane64(self, lane: usize) -> u64 {
        let mut lanes = [[0; 8]; 8];
        self.store(lanes.as_flattened_mut());
        u64::from_le_bytes(lanes[lane])
    }
}

/// A vector that multiplies 52-bit integers in its 64-bit lanes.
pub(crate) trait Ifma: Vector {
    /// Adds the low 52 bits of `a * b`. Both are below 2^52.
    fn madd_low(self, a: Self, b: Self) -> Self;
    /// Adds the high 52 bits of `a * b`. Both are below 2^52.
    fn madd_high(self, a: Self, b: Self) -> Self;
    /// A product that fits 64 bits.
    fn mul64(self, other: Self) -> Self;
}

/// A vector with a double in each 64-bit lane. Results are rounded to the nearest.
pub(crate) trait Fma: Vector {
    fn add_f64(self, other: Self) -> Self;
    fn sub_f64(self, other: Self) -> Self;
    /// `self * factor + addend`, rounded once.
    fn mul_add_f64(self, factor: Self, addend: Self) -> Self;

    /// The same reference, hidden from the compiler, which then reads the limbs from memory at
    /// each use and keeps its registers for the sums.
    fn reread<T>(limbs: &T) -> &T;
}

/// Repeats a block with `$index` as each number below `$count`. Unlike a loop, this is sure to
/// leave only constant indices, which is what keeps an array of vectors in registers.
macro_rules! unroll {
    ($index:ident < 4, $body:block) => { unroll!($index in [0 1 2 3] $body) };
    ($index:ident < 5, $body:block) => { unroll!($index in [0 1 2 3 4] $body) };
    ($index:ident < 8, $body:block) => { unroll!($index in [0 1 2 3 4 5 6 7] $body) };
    ($index:ident < 10, $body:block) => { unroll!($index in [0 1 2 3 4 5 6 7 8 9] $body) };
    ($index:ident < 12, $body:block) => { unroll!($index in [0 1 2 3 4 5 6 7 8 9 10 11] $body) };
    ($index:ident < 16, $body:block) => {
        unroll!($index in [0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15] $body)
    };
    ($index:ident in [$($value:literal)*] $body:block) => {
        $({
            let $index: usize = $value;
            $body
        })*
    };
}
pub(crate) use unroll;
