//! The API of the types that the client re-exports from internal crates. cargo-semver-checks does not
//! look into another crate, so `scripts/compatibility` compiles this.

use std::error::Error;
use std::fmt::{Debug, Display};
use std::str::FromStr;

use loopmix_client::{AccountKey, Address, AddressError, ConfigError, Distribution, LoopStatus};

fn is_value<T: Copy + Debug + Display + Eq + FromStr + Send + Sync>() {}
fn is_error<T: Error + Send + Sync + 'static>() {}
fn is_report<T: Clone + Debug + Default + Send + Sync>() {}

fn main() {
    is_value::<AccountKey>();
    is_value::<Address>();
    let _: fn(&Address) -> String = Address::fingerprint;
    let _: fn(&str) -> Result<Address, AddressError> = Address::from_str;

    is_error::<ConfigError>();
    is_error::<AddressError>();
    let errors = [AddressError::NotAnAddress, AddressError::Typo, AddressError::Unusable];
    let _ = errors.clone() == errors;

    is_report::<LoopStatus>();
    is_report::<Distribution>();
    let LoopStatus { sent, returned, lost, alarm, latency_us, .. } = LoopStatus::default();
    let Distribution { count, mean, sd, p50, p99, p999, .. } = latency_us;
    let _: ([u64; 7], [f64; 2], bool) =
        ([sent, returned, lost, count, p50, p99, p999], [mean, sd], alarm);
}
