//! What the watch and the hand-over synchronise with. The models compile those two again, with
//! loom's types under these names.

pub(super) use std::sync::Arc;
pub(super) use std::sync::atomic::{AtomicBool, AtomicU64, fence};

pub(super) use rtrb::{Consumer, Producer, RingBuffer};
