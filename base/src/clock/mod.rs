//! The two clocks of a loopmix process.
//!
//! [`WallClock`] gives the time of day, which decides the epoch. [`Stopwatch`] gives monotonic
//! [`Moment`]s, which decide delays and time-outs. Only drivers read them: the logic is given a [`Now`].
//! Whatever deletes or gives up by the time of day passes that through a [`SettledClock`].

mod monotonic;
mod now;
mod settled;
mod wall;

pub use monotonic::{Moment, Stopwatch};
pub use now::{Now, describe_gap};
pub use settled::{SettledClock, TimeBounds};
pub use wall::WallClock;
