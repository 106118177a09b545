//! A preallocated hierarchical timing wheel over integer ticks. It reads no clock.
//!
//! Two things set it apart from a general-purpose timer:
//!
//! - Items of one tick leave in random order, so that their order says nothing of their arrival.
//! - Each level spans *two* slots of the level above. The next coarse slot can therefore move down
//!   a few items at a time before it is due, and no single call pays for a whole slot.
//!
//! ```
//! use loopmix_timing_wheel::{Tick, Wheel};
//!
//! # let random = || 0;
//! let mut wheel = Wheel::new(1000, Tick(0));
//! assert_eq!(wheel.insert(Tick(70), "packet"), Ok(()));
//! assert_eq!(wheel.pop_due(Tick(69), random), None);
//! assert_eq!(wheel.pop_due(Tick(70), random), Some((Tick(70), "packet")));
//! ```

#![forbid(unsafe_code)]

mod entries;
mod level;
mod ready_set;
mod wheel;

pub use wheel::Wheel;

/// A point in time. The caller chooses the unit and the origin.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Tick(pub u64);
