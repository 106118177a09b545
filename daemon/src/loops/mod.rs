//! Keeping account of loops, for nodes and clients alike. The caller supplies the time.

mod alarm;
mod ledger;

pub use alarm::Alarm;
pub use ledger::{Ledger, LoopId, Tally};
