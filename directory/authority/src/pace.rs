//! How often nodes are to post.
//!
//! Descriptors decide something only when a revised document is signed. So in a large network, where
//! they are most of the authority's work, a fit node that has no news posts once, just before that.

use std::time::{Duration, SystemTime};

use loopmix_protocol::{Epoch, NodeId};

use crate::config::AuthorityConfig;
use crate::time::Time;

/// Up to this many nodes post in every polling interval, which keeps the status fresher.
const SMALL_NETWORK: usize = 100;

/// A node is silent once its post is overdue by this many polling intervals.
const OVERDUE_INTERVALS: u32 = 3;

/// A large network's posts are spread over this many polling intervals.
const WINDOW_INTERVALS: u32 = 2;

#[derive(Clone, Copy)]
pub(crate) struct Pace<'a>(pub(crate) &'a AuthorityConfig);

impl Pace<'_> {
    fn interval(self) -> Duration {
        self.0.parameters.epoch.polling_interval()
    }

    fn is_sparse(self) -> bool {
        let epoch = self.0.parameters.epoch;
        self.0.members.len() > SMALL_NETWORK
            && epoch.get() > self.window_lead() + epoch.revision_lead()
    }

    /// How long before a revision the posts begin. A node that misses its turn is silent by then.
    fn window_lead(self) -> Duration {
        self.interval() * (OVERDUE_INTERVALS + WINDOW_INTERVALS)
    }

    /// How long a fit `node` may wait before it posts again, if that is not one polling interval.
    pub(crate) fn next_post(self, node: &NodeId, now: SystemTime) -> Option<Duration> {
        let length = self.0.parameters.epoch;
        let offset = (self.interval() * WINDOW_INTERVALS).mul_f64(f64::from(node.0[0]) / 256.0);
        let before_epoch = length.revision_lead() + self.window_lead() - offset;
        // A post that comes a little early counts for its turn.
        let turn =
            length.end_of(length.epoch_at(now + before_epoch + self.interval() / 4)) - before_epoch;
        turn.duration_since(now).ok().filter(|_| self.is_sparse())
    }

    /// How long after its last post a node is silent, if it was told to post again after `wait`.
    pub(crate) fn silence(self, wait: Option<Duration>) -> Duration {
        wait.unwrap_or(self.interval()) + self.interval() * OVERDUE_INTERVALS
    }

    /// After this much uptime, any node that the authority has not heard is silent.
    pub(crate) fn longest_silence(self) -> Duration {
        self.silence(self.is_sparse().then(|| self.0.parameters.epoch.get()))
    }

    /// Whether every live node has posted since the authority started, when the revision of `epoch`
    /// is due. If not, the early document is a better guess than what the authority has heard.
    pub(crate) fn has_heard_all(self, epoch: Epoch, time: Time) -> bool {
        if !self.is_sparse() {
            return time.uptime() >= 2 * self.interval();
        }
        let length = self.0.parameters.epoch;
        let first_post = length.revision_lead() + self.window_lead() + self.interval() / 4;
        time.wall - time.uptime() <= length.start_of(epoch) - first_post
    }
}
