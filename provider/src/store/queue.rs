//! The two queues of an account: its mailbox, and the replies that came through its reply blocks.

use loopmix_protocol::link::SenderId;

/// One account's mail, or its replies. Each queue has its own quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Queue {
    /// Whose it is.
    pub owner: SenderId,
    /// Which of the two it is.
    pub is_replies: bool,
}

impl Queue {
    /// What anyone with the owner's address can write to.
    pub const fn mail(owner: SenderId) -> Self {
        Self { owner, is_replies: false }
    }

    /// What only the holders of the owner's reply blocks can write to.
    pub fn replies(owner: SenderId) -> Self {
        Self { owner, is_replies: true }
    }

    /// What its rows have as their `account`: the owner's number, or for replies its complement.
    pub fn number(self) -> SenderId {
        SenderId(if self.is_replies { !self.owner.0 } else { self.owner.0 })
    }
}
