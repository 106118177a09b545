//! A preallocated hierarchical timing wheel.
