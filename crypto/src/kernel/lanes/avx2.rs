//! The vector operations on AVX2, with nothing newer than a Haswell has.
//!
//! The intrinsics are sound only on a CPU that has them. [`Avx2`] is private to this module, and
//! the only code that names it runs after [`detect`] has found every feature.

use std::arch::x86_64::*;
use std::arch::{asm, is_x86_feature_detected};
use std::sync::LazyLock;

use super::Lanes;
use super::floats::Floats;
use super::vector::{Fma, Vector};
use crate::kernel::Primitives;

/// The kernel, or the first feature that this CPU lacks, by its name in /proc/cpuinfo.
pub(crate) fn detect() -> Result<&'static dyn Primitives, &'static str> {
    static KERNEL: LazyLock<Lanes<Floats<Avx2>>> = LazyLock::new(Lanes::new);

    let features = [
        ("avx2", is_x86_feature_detected!("avx2")),
        ("fma", is_x86_feature_detected!("fma")),
        ("aes", is_x86_feature_detected!("aes")),
    ];
    match features.into_iter().find(|(_, present)| !present) {
        Some((missing, _)) => Err(missing),
        None => Ok(&*KERNEL),
    }
}

#[target_feature(enable = "avx2,fma,aes")]
#[inline(never)]
fn with_features<R>(body: impl FnOnce() -> R) -> R {
    body()
}

#[derive(Clone, Copy)]
struct Avx2(__m256i);

impl Vector for Avx2 {
    const BYTES: usize = 32;

    #[inline(always)]
    fn call<R>(body: impl FnOnce() -> R) -> R {
        // SAFETY: `detect` has found the features.
        unsafe { with_features(body) }
    }

    #[inline(always)]
    fn load(bytes: &[u8]) -> Self {
        // SAFETY: `detect` has found the features, and the slice has the 32 bytes.
        Self(unsafe { _mm256_loadu_si256(bytes[..32].as_ptr().cast()) })
    }

    #[inline(always)]
    fn load_partial(bytes: &[u8]) -> Self {
        let mut padded = [0; 32];
        padded[..bytes.len()].copy_from_slice(bytes);
        Self::load(&padded)
    }

    #[inline(always)]
    fn store(self, bytes: &mut [u8]) {
        // SAFETY: `detect` has found the features, and the slice has the 32 bytes.
        unsafe { _mm256_storeu_si256(bytes[..32].as_mut_ptr().cast(), self.0) }
    }

    #[inline(always)]
    fn store_partial(self, bytes: &mut [u8]) {
        let mut whole = [0; 32];
        self.store(&mut whole);
        bytes.copy_from_slice(&whole[..bytes.len()]);
    }

    #[inline(always)]
    fn splat128(bytes: [u8; 16]) -> Self {
        Self::load([bytes; 2].as_flattened())
    }

    #[inline(always)]
    fn pinned(self) -> Self {
        #[target_feature(enable = "avx2")]
        #[inline]
        fn pin(mut register: __m256i) -> __m256i {
            // SAFETY: there is no instruction.
            unsafe {
                asm!("/* {} */", inout(ymm_reg) register, options(nomem, nostack, preserves_flags))
            };
            register
        }
        // SAFETY: `detect` has found the features.
        Self(unsafe { pin(self.0) })
    }

    // Constant counts turn the variable shifts into their immediate forms, and rotations by whole
    // bytes into one shuffle.
    intrinsics! {
        fn splat32(word: u32) = _mm256_set1_epi32(word as i32);
        fn splat64(word: u64) = _mm256_set1_epi64x(word as i64);

        fn and(self, other: Self) = _mm256_and_si256(self.0, other.0);
        fn or(self, other: Self) = _mm256_or_si256(self.0, other.0);
        fn xor(self, other: Self) = _mm256_xor_si256(self.0, other.0);
        fn xor3(self, b: Self, c: Self) = _mm256_xor_si256(self.xor(b).0, c.0);
        fn choose(self, b: Self, c: Self) = _mm256_xor_si256(self.and(b.xor(c)).0, c.0);
        fn majority(self, b: Self, c: Self) = _mm256_xor_si256(self.xor(b).and(b.xor(c)).0, b.0);

        fn add32(self, other: Self) = _mm256_add_epi32(self.0, other.0);
        fn shr32(self, bits: u32) = _mm256_srlv_epi32(self.0, Self::splat32(bits).0);
        fn rotr32(self, bits: u32) =
            _mm256_or_si256(self.shr32(bits).0, _mm256_sllv_epi32(self.0, Self::splat32(32 - bits).0));

        fn add64(self, other: Self) = _mm256_add_epi64(self.0, other.0);
        fn sub64(self, other: Self) = _mm256_sub_epi64(self.0, other.0);
        fn shl64(self, bits: u32) = _mm256_sllv_epi64(self.0, Self::splat64(bits.into()).0);
        fn shr64(self, bits: u32) = _mm256_srlv_epi64(self.0, Self::splat64(bits.into()).0);
        fn rotr64(self, bits: u32) = _mm256_or_si256(self.shr64(bits).0, self.shl64(64 - bits).0);

        fn shuffle_bytes(self, pattern: Self) = _mm256_shuffle_epi8(self.0, pattern.0);

        // AES is a hundredth of the work, so VAES would not repay a second build of the kernel.
        fn aes_round(self, key: Self) = _mm256_set_m128i(
            _mm_aesenc_si128(self.half::<1>(), key.half::<1>()),
            _mm_aesenc_si128(self.half::<0>(), key.half::<0>()),
        );
        fn aes_last_round(self, key: Self) = _mm256_set_m128i(
            _mm_aesenclast_si128(self.half::<1>(), key.half::<1>()),
            _mm_aesenclast_si128(self.half::<0>(), key.half::<0>()),
        );
    }

    #[inline(always)]
    fn zip32(self, other: Self) -> [Self; 2] {
        let (low, high) = (self.zip_low32(other), self.zip_high32(other));
        [low.low_halves(high), low.high_halves(high)]
    }

    #[inline(always)]
    fn zip64(self, other: Self) -> [Self; 2] {
        let (low, high) = (self.zip_low64(other), self.zip_high64(other));
        [low.low_halves(high), low.high_halves(high)]
    }
}

impl Fma for Avx2 {
    #[inline(always)]
    fn reread<T>(limbs: &T) -> &T {
        let mut pointer = std::ptr::from_ref(limbs);
        // SAFETY: there is no instruction, so the pointer is still that of `limbs`.
        unsafe {
            asm!("/* {} */", inout(reg) pointer, options(readonly, nostack, preserves_flags));
            &*pointer
        }
    }

    intrinsics! {
        fn add_f64(self, b: Self) = _mm256_castpd_si256(_mm256_add_pd(self.doubles(), b.doubles()));
        fn sub_f64(self, b: Self) = _mm256_castpd_si256(_mm256_sub_pd(self.doubles(), b.doubles()));
        fn mul_add_f64(self, b: Self, c: Self) =
            _mm256_castpd_si256(_mm256_fmadd_pd(self.doubles(), b.doubles(), c.doubles()));
    }
}

impl Avx2 {
    // These zips work within each 128-bit half.
    intrinsics! {
        fn zip_low32(self, other: Self) = _mm256_unpacklo_epi32(self.0, other.0);
        fn zip_high32(self, other: Self) = _mm256_unpackhi_epi32(self.0, other.0);
        fn zip_low64(self, other: Self) = _mm256_unpacklo_epi64(self.0, other.0);
        fn zip_high64(self, other: Self) = _mm256_unpackhi_epi64(self.0, other.0);
        fn low_halves(self, other: Self) = _mm256_permute2x128_si256::<0x20>(self.0, other.0);
        fn high_halves(self, other: Self) = _mm256_permute2x128_si256::<0x31>(self.0, other.0);
    }

    #[inline(always)]
    fn doubles(self) -> __m256d {
        // SAFETY: `detect` has found the features, and no memory is touched.
        unsafe { _mm256_castsi256_pd(self.0) }
    }

    #[inline(always)]
    fn half<const WHICH: i32>(self) -> __m128i {
        // SAFETY: `detect` has found the features, and no memory is touched.
        unsafe { _mm256_extracti128_si256::<WHICH>(self.0) }
    }
}

#[cfg(test)]
#[test]
fn operations_and_field_match_plain_integers() {
    use super::plain::Plain;
    use super::tests::{check_field, check_operations, fma_results};

    match detect() {
        Ok(_) => {
            check_operations(fma_results::<Avx2>, fma_results::<Plain<4>>);
            check_field::<Floats<Avx2>>();
        }
        Err(feature) => crate::tests::skip_kernel("avx2", feature),
    }
}
