//! Batched Sphinx in SIMD lanes, and link sealing.
