//! Erasing secrets on the hot path.

/// Overwrites `secrets` with `blank` at the speed of `memset`, where `Zeroize` would spend a
/// volatile store on every byte.
#[inline(always)]
pub(crate) fn wipe<T: Copy>(secrets: &mut [T], blank: T) {
    secrets.fill(blank);
    zeroize::optimization_barrier(secrets);
}
