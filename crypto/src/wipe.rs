//! Erasing secrets on the hot path.

/// Overwrites `secrets` with `blank` at the speed of `memset`, where `Zeroize` would spend a
/// volatile store on every byte.
#[inline(always)]
pub(crate) fn wipe<T: Copy>(secrets: &mut [T], blank: T) {
    secrets.fill(blank);
    zeroize::optimization_barrier(secrets);
}

/// Well above the depth that building or unwrapping reaches, on any kernel.
const STACK_BYTES: usize = 64 * 1024;

/// Runs `work`, then overwrites the stack that it used. That reaches the copies of secrets that
/// no variable names: spilled registers, moved values, and the temporaries of other crates.
pub(crate) fn wiping_stack<R>(work: impl FnOnce() -> R) -> R {
    #[inline(never)]
    fn in_own_frame<R>(work: impl FnOnce() -> R) -> R {
        work()
    }

    let result = in_own_frame(work);
    zeroize::zeroize_stack::<STACK_BYTES>();
    result
}
