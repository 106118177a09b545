//! Asking the CPU to fetch memory before it is needed.

const LINE_BYTES: usize = 64;

/// Starts fetching every cache line of `value`. On other CPUs than x86-64 it does nothing.
#[inline]
pub fn prefetch<T: ?Sized>(value: &T) {
    let start = std::ptr::from_ref(value).cast::<i8>();
    let before = start.addr() % LINE_BYTES;
    for offset in (0..before + size_of_val(value)).step_by(LINE_BYTES) {
        prefetch_line(start.wrapping_sub(before).wrapping_add(offset));
    }
}

#[cfg(target_arch = "x86_64")]
#[inline]
fn prefetch_line(line: *const i8) {
    use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
    // SAFETY: every x86-64 processor has SSE, and a prefetch reads and changes nothing.
    unsafe { _mm_prefetch::<_MM_HINT_T0>(line) }
}

#[cfg(not(target_arch = "x86_64"))]
fn prefetch_line(_: *const i8) {}
