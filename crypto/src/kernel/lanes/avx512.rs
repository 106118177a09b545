//! The vector operations on AVX-512, an intrinsic each.
//!
//! The intrinsics are sound only on a CPU that has them. [`Avx512`] is private to this module, and
//! the only code that names it runs after [`detect`] has found every feature.

use std::arch::x86_64::*;
use std::arch::{asm, is_x86_feature_detected};
use std::sync::LazyLock;

use super::Lanes;
use super::radix51::Radix51;
use super::vector::{Ifma, Vector};
use crate::kernel::Primitives;

/// The kernel, or the first feature that this CPU lacks, by its name in /proc/cpuinfo.
pub(crate) fn detect() -> Result<&'static dyn Primitives, &'static str> {
    static KERNEL: LazyLock<Lanes<Radix51<Avx512>>> = LazyLock::new(Lanes::new);

    let features = [
        ("avx512f", is_x86_feature_detected!("avx512f")),
        ("avx512bw", is_x86_feature_detected!("avx512bw")),
        ("avx512dq", is_x86_feature_detected!("avx512dq")),
        ("avx512ifma", is_x86_feature_detected!("avx512ifma")),
        ("aes", is_x86_feature_detected!("aes")),
        ("vaes", is_x86_feature_detected!("vaes")),
    ];
    match features.into_iter().find(|(_, present)| !present) {
        Some((missing, _)) => Err(missing),
        None => Ok(&*KERNEL),
    }
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512ifma,aes,vaes")]
#[inline(never)]
fn with_features<R>(body: impl FnOnce() -> R) -> R {
    body()
}

#[derive(Clone, Copy)]
struct Avx512(__m512i);

impl Vector for Avx512 {
    const BYTES: usize = 64;

    #[inline(always)]
    fn call<R>(body: impl FnOnce() -> R) -> R {
        // SAFETY: `detect` has found the features.
        unsafe { with_features(body) }
    }

    #[inline(always)]
    fn load(bytes: &[u8]) -> Self {
        // SAFETY: `detect` has found the features, and the slice has the 64 bytes.
        Self(unsafe { _mm512_loadu_si512(bytes[..64].as_ptr().cast()) })
    }

    #[inline(always)]
    fn load_partial(bytes: &[u8]) -> Self {
        // SAFETY: `detect` has found the features, and the mask covers only bytes of the slice.
        Self(unsafe { _mm512_maskz_loadu_epi8(byte_mask(bytes), bytes.as_ptr().cast()) })
    }

    #[inline(always)]
    fn store(self, bytes: &mut [u8]) {
        // SAFETY: `detect` has found the features, and the slice has the 64 bytes.
        unsafe { _mm512_storeu_si512(bytes[..64].as_mut_ptr().cast(), self.0) }
    }

    #[inline(always)]
    fn store_partial(self, bytes: &mut [u8]) {
        let mask = byte_mask(bytes);
        // SAFETY: `detect` has found the features, and the mask covers only bytes of the slice.
        unsafe { _mm512_mask_storeu_epi8(bytes.as_mut_ptr().cast(), mask, self.0) }
    }

    #[inline(always)]
    fn splat128(bytes: [u8; 16]) -> Self {
        Self::load([bytes; 4].as_flattened())
    }

    #[inline(always)]
    fn pinned(self) -> Self {
        #[target_feature(enable = "avx512f")]
        #[inline]
        fn pin(mut register: __m512i) -> __m512i {
            // SAFETY: there is no instruction.
            unsafe {
                asm!("/* {} */", inout(zmm_reg) register, options(nomem, nostack, preserves_flags))
            };
            register
        }
        // SAFETY: `detect` has found the features.
        Self(unsafe { pin(self.0) })
    }

    // Constant counts turn the variable shifts into their immediate forms.
    intrinsics! {
        fn splat32(word: u32) = _mm512_set1_epi32(word as i32);
        fn splat64(word: u64) = _mm512_set1_epi64(word as i64);

        fn and(self, other: Self) = _mm512_and_si512(self.0, other.0);
        fn or(self, other: Self) = _mm512_or_si512(self.0, other.0);
        fn xor(self, other: Self) = _mm512_xor_si512(self.0, other.0);
        fn xor3(self, b: Self, c: Self) = _mm512_ternarylogic_epi64::<0x96>(self.0, b.0, c.0);
        fn choose(self, b: Self, c: Self) = _mm512_ternarylogic_epi64::<0xca>(self.0, b.0, c.0);
        fn majority(self, b: Self, c: Self) = _mm512_ternarylogic_epi64::<0xe8>(self.0, b.0, c.0);

        fn add32(self, other: Self) = _mm512_add_epi32(self.0, other.0);
        fn shr32(self, bits: u32) = _mm512_srlv_epi32(self.0, Self::splat32(bits).0);
        fn rotr32(self, bits: u32) = _mm512_rorv_epi32(self.0, Self::splat32(bits).0);

        fn add64(self, other: Self) = _mm512_add_epi64(self.0, other.0);
        fn sub64(self, other: Self) = _mm512_sub_epi64(self.0, other.0);
        fn shl64(self, bits: u32) = _mm512_sllv_epi64(self.0, Self::splat64(bits.into()).0);
        fn shr64(self, bits: u32) = _mm512_srlv_epi64(self.0, Self::splat64(bits.into()).0);
        fn rotr64(self, bits: u32) = _mm512_rorv_epi64(self.0, Self::splat64(bits.into()).0);

        fn shuffle_bytes(self, pattern: Self) = _mm512_shuffle_epi8(self.0, pattern.0);
        fn aes_round(self, key: Self) = _mm512_aesenc_epi128(self.0, key.0);
        fn aes_last_round(self, key: Self) = _mm512_aesenclast_epi128(self.0, key.0);
    }

    #[inline(always)]
    fn zip32(self, other: Self) -> [Self; 2] {
        let [low, high] = &const { zip_indices(4) };
        [self.pick32(other, Self::load(low)), self.pick32(other, Self::load(high))]
    }

    #[inline(always)]
    fn zip64(self, other: Self) -> [Self; 2] {
        let [low, high] = &const { zip_indices(8) };
        [self.pick64(other, Self::load(low)), self.pick64(other, Self::load(high))]
    }
}

impl Ifma for Avx512 {
    intrinsics! {
        fn madd_low(self, a: Self, b: Self) = _mm512_madd52lo_epu64(self.0, a.0, b.0);
        fn madd_high(self, a: Self, b: Self) = _mm512_madd52hi_epu64(self.0, a.0, b.0);
        fn mul64(self, other: Self) = _mm512_mullo_epi64(self.0, other.0);
    }
}

impl Avx512 {
    intrinsics! {
        fn pick32(self, b: Self, lanes: Self) = _mm512_permutex2var_epi32(self.0, lanes.0, b.0);
        fn pick64(self, b: Self, lanes: Self) = _mm512_permutex2var_epi64(self.0, lanes.0, b.0);
    }
}

/// A bit for each byte of a slice shorter than a vector, and never more bits than it has bytes.
#[inline(always)]
fn byte_mask(bytes: &[u8]) -> __mmask64 {
    (1 << (bytes.len() % 64)) - 1
}

/// The lanes to pick for each half of a zip. Those of the second vector count on from the first's.
const fn zip_indices(word_bytes: usize) -> [[u8; 64]; 2] {
    let lanes = 64 / word_bytes;
    let mut indices = [[0; 64]; 2];
    let mut place = 0;
    while place < 2 * lanes {
        indices[place / lanes][place % lanes * word_bytes] = (place / 2 + place % 2 * lanes) as u8;
        place += 1;
    }
    indices
}

#[cfg(test)]
#[test]
fn operations_and_field_match_plain_integers() {
    use super::plain::Plain;
    use super::tests::{check_field, check_operations, ifma_results};

    match detect() {
        Ok(_) => {
            check_operations(ifma_results::<Avx512>, ifma_results::<Plain<8>>);
            check_field::<Radix51<Avx512>>();
        }
        Err(feature) => crate::tests::skip_kernel("avx512", feature),
    }
}
