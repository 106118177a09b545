//! Telling a silent provider from a client that was not listening.
//!
//! The thread that reads the provider's answers also waits for the database. While it does, the
//! link hears nothing, and that says nothing about the provider.

use std::time::Duration;

use loopmix_base::clock::{Moment, Now};

use super::Link;

/// A time-out that comes later than this was held up.
const LATE: Duration = Duration::from_millis(500);

const HELD_UP: &str = "this client was too slow to hear its provider's answers; check the disk of \
    client.db, and close other programs that write to it";

impl Link {
    /// Call this first at each time-out. After a late one, the provider gets time to answer again.
    pub(super) fn note_hold_up(&mut self, now: Now) {
        if now.moment > self.timeout.plus(LATE) {
            let view = self.view(now);
            let interval = view.topology().map(|it| it.parameters().clients.pull_interval);
            self.held_up_until = now.moment.plus(2 * (interval.unwrap_or_default() + LATE));
            self.diagnosis.reset();
        }
    }

    /// The cause of a silence, if that is this client itself.
    pub(super) fn hold_up(&self, now: Moment) -> Option<String> {
        let has_missed_a_turn = self.state.is_connected(self.timeout);
        let is_late = has_missed_a_turn || now > self.timeout.plus(LATE);
        (is_late || now < self.held_up_until).then(|| HELD_UP.into())
    }
}
