//! What the load has seen of a provider.

use std::time::Duration;

use hdrhistogram::Histogram;
use loopmix_protocol::histogram::new_histogram;
use loopmix_protocol::user::Content;

use super::packets::MailCount;
use super::pulls::Pending;

/// An answer leaves 50 ms after its pull has come. One that takes this long in all is late.
pub(super) const LATE_AFTER: Duration = Duration::from_millis(150);

/// Only pulls that were sent during the measurement count.
pub(super) struct Tally {
    pub(super) pulls: u64,
    pub(super) late_pulls: u64,
    pub(super) lost_pulls: u64,
    /// From a pull to the end of its answer, in microseconds.
    pub(super) answer_times: Histogram<u64>,
    /// Datagrams that were damaged, for the wrong user, or forwarded twice.
    pub(super) wrong: u64,
    /// Those that users sent, and how many of them reached the first layer.
    pub(super) packets: u64,
    pub(super) forwarded: u64,
    pub(super) mail: MailCount,
}

impl Tally {
    pub(super) fn new() -> Self {
        Self {
            pulls: 0,
            late_pulls: 0,
            lost_pulls: 0,
            answer_times: new_histogram(),
            wrong: 0,
            packets: 0,
            forwarded: 0,
            mail: MailCount::default(),
        }
    }

    /// Notes one datagram of the answer to `pull`. A challenge brings no mail, so it counts as a loss.
    pub(super) fn note_answer(&mut self, pull: &mut Pending, content: Content) {
        let is_challenge = content == Content::Challenge;
        pull.missing = if is_challenge { 0 } else { pull.missing - 1 };
        if pull.missing > 0 || !pull.is_measured {
            return;
        }
        let time = pull.sent.elapsed();
        self.answer_times.saturating_record(time.as_micros() as u64);
        self.late_pulls += u64::from(time > LATE_AFTER);
        self.lost_pulls += u64::from(is_challenge);
    }

    pub(super) fn plus(self, other: Self) -> Self {
        Self {
            pulls: self.pulls + other.pulls,
            late_pulls: self.late_pulls + other.late_pulls,
            lost_pulls: self.lost_pulls + other.lost_pulls,
            answer_times: self.answer_times + other.answer_times,
            wrong: self.wrong + other.wrong,
            packets: self.packets + other.packets,
            forwarded: self.forwarded + other.forwarded,
            mail: MailCount {
                sent: self.mail.sent + other.mail.sent,
                lost: self.mail.lost + other.mail.lost,
                repeated: self.mail.repeated + other.mail.repeated,
            },
        }
    }
}
