//! The periods for which keys and topology documents hold.

use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::ParameterError;

/// The number of whole epochs since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Epoch(pub u32);

impl Epoch {
    /// The epoch `count` after this one.
    pub fn plus(self, count: u32) -> Self {
        Self(self.0.saturating_add(count))
    }

    /// The epoch `count` before this one.
    pub fn minus(self, count: u32) -> Self {
        Self(self.0.saturating_sub(count))
    }

    /// The closest epoch whose lowest byte is `byte`. Live epochs are never 128 apart.
    pub(crate) fn closest_ending_in(self, byte: u8) -> Self {
        let offset = byte.wrapping_sub(self.0 as u8).cast_signed();
        Self(self.0.wrapping_add_signed(offset.into()))
    }

    /// This epoch and those after it, up to and including `last`.
    pub fn through(self, last: Self) -> impl DoubleEndedIterator<Item = Self> {
        (self.0..=last.0).map(Self)
    }
}

impl fmt::Display for Epoch {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

/// How long each epoch lasts. It numbers the epochs, so a network can never change it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "u32", into = "u32")]
pub struct EpochLength(u32);

impl EpochLength {
    /// Twenty minutes.
    pub const DEFAULT: Self = Self(20 * 60);

    /// Takes whole seconds, from two to a week.
    pub fn new(length: Duration) -> Result<Self, ParameterError> {
        match u32::try_from(length.as_secs()) {
            Ok(seconds @ 2..=604_800) if length.subsec_nanos() == 0 => Ok(Self(seconds)),
            _ => Err(ParameterError::new("epoch", "must be whole seconds, from 2s to 7d")),
        }
    }

    /// The length as a duration.
    pub fn get(self) -> Duration {
        Duration::from_secs(self.0.into())
    }

    /// How often nodes post their descriptors and look for new documents.
    pub fn polling_interval(self) -> Duration {
        (self.get() / 4).min(Duration::from_secs(30))
    }

    /// How long before an epoch starts its revised document is signed.
    pub fn revision_lead(self) -> Duration {
        (self.get() / 4).min(Duration::from_secs(60))
    }

    /// The epoch in which `time` falls.
    pub fn epoch_at(self, time: SystemTime) -> Epoch {
        let seconds = time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
        Epoch(u32::try_from(seconds / u64::from(self.0)).unwrap_or(u32::MAX))
    }

    /// When `epoch` begins.
    pub fn start_of(self, epoch: Epoch) -> SystemTime {
        UNIX_EPOCH + self.get() * epoch.0
    }

    /// When the epoch after `epoch` begins.
    pub fn end_of(self, epoch: Epoch) -> SystemTime {
        self.start_of(epoch) + self.get()
    }
}

impl TryFrom<u32> for EpochLength {
    type Error = ParameterError;

    fn try_from(seconds: u32) -> Result<Self, ParameterError> {
        Self::new(Duration::from_secs(seconds.into()))
    }
}

impl From<EpochLength> for u32 {
    fn from(length: EpochLength) -> u32 {
        length.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_epoch_includes_its_start_and_not_its_end() {
        let length = EpochLength::DEFAULT;
        let epoch = Epoch(1_500_000);
        assert_eq!(length.start_of(epoch), UNIX_EPOCH + Duration::from_secs(1_800_000_000));
        assert_eq!(length.epoch_at(length.start_of(epoch)), epoch);
        assert_eq!(length.epoch_at(length.end_of(epoch) - Duration::from_nanos(1)), epoch);
        assert_eq!(length.epoch_at(length.end_of(epoch)), epoch.plus(1));
    }

    #[test]
    fn the_last_epoch_has_an_end() {
        let week = EpochLength::try_from(604_800).unwrap();
        assert_eq!(week.epoch_at(week.end_of(Epoch(u32::MAX))), Epoch(u32::MAX));
    }

    #[test]
    fn odd_lengths_are_refused() {
        for millis in [0, 1000, 2500, 604_801_000] {
            assert!(EpochLength::new(Duration::from_millis(millis)).is_err(), "{millis}");
        }
    }
}
