//! The XDP program of loopmix, its maps and its loader.
