//! [`SendOptions`]: how a message is to be sent.

use std::time::Duration;

use serde::{Deserialize, Serialize};

/// How long a client keeps asking for a receipt, unless told otherwise.
const RECEIPT_TIME_LIMIT: Duration = Duration::from_secs(86_400);

/// For [`Client::send_with`](crate::Client::send_with). By default a message is named, asks for no
/// receipt, and waits in the queue for as long as it takes.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[must_use]
pub struct SendOptions {
    pub(crate) reply_blocks: Option<u8>,
    pub(crate) confirm: bool,
    time_limit: Option<Duration>,
}

impl SendOptions {
    /// Says nothing of the sender, and encloses this many single-use reply blocks.
    pub fn anonymous(self, reply_blocks: u8) -> Self {
        Self { reply_blocks: Some(reply_blocks), ..self }
    }

    /// Asks for a receipt, and repeats the message with growing gaps until one comes. Unless a
    /// [time limit](Self::time_limit) is set, the client gives up after a day.
    pub fn confirm(self) -> Self {
        Self { confirm: true, ..self }
    }

    /// Gives the message up if it has no outcome this long after it was queued.
    pub fn time_limit(self, limit: Duration) -> Self {
        Self { time_limit: Some(limit), ..self }
    }

    pub(crate) fn limit(&self) -> Option<Duration> {
        self.time_limit.or(self.confirm.then_some(RECEIPT_TIME_LIMIT))
    }
}
