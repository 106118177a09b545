//! Loop accounting, for nodes and clients alike. The caller supplies the time.
//!
//! A [`Ledger`] tracks the loops that are out, an [`Alarm`] watches how many return, and a
//! [`LoopStatus`] reports both.

mod alarm;
mod ledger;
mod status;

pub use alarm::Alarm;
pub use ledger::{Ledger, LoopId, Tally};
pub use status::LoopStatus;
