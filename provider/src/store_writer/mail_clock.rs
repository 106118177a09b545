//! The dates of stored mail. No single reading of the wall clock can make mail expire early.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_base::clock::{Now, SettledClock};

use crate::store::Expiry;

/// A step counts once it has lasted this long, and only if the node has keys for the time it shows.
/// It is long, since the authorities may share the wrong clock.
const PROBATION: Duration = Duration::from_secs(3600);

/// The date of mail that is stored while the time is unknown. The next expiry gives it a real one.
const UNDATED: Duration = Duration::from_secs(1 << 37);

pub(super) struct MailClock {
    clock: SettledClock,
    lifetime: Duration,
}

impl MailClock {
    pub(super) fn new(lifetime: Duration) -> Self {
        Self { clock: SettledClock::new(PROBATION.min(lifetime / 4)), lifetime }
    }

    /// The date for new mail. `has_keys` says whether the node lately had keys for its clock's epoch.
    pub(super) fn arrival(&mut self, now: Now, has_keys: bool) -> SystemTime {
        let latest = self.clock.read(now).latest;
        if has_keys { latest } else { UNIX_EPOCH + UNDATED }
    }

    /// There is none while the time is in doubt.
    pub(super) fn expiry(&mut self, now: Now, has_keys: bool) -> Option<Expiry> {
        let bounds = self.clock.read(now);
        let cutoff = bounds.earliest?.checked_sub(self.lifetime)?;
        has_keys.then_some(Expiry { cutoff, latest: bounds.latest })
    }
}
