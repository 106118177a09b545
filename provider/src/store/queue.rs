//! The two queues of an account: its mailbox, and the replies that came through its reply blocks.

use loopmix_protocol::link::SenderId;

/// One account's mail, or its replies. Each queue has its own quota.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Queue {
    /// What anyone with the owner's address can write to.
    Mail(SenderId),
    /// What only the holders of the owner's reply blocks can write to.
    Replies(SenderId),
}

impl Queue {
    /// Whose it is.
    pub fn owner(self) -> SenderId {
        let (Self::Mail(owner) | Self::Replies(owner)) = self;
        owner
    }

    /// What stands for it in the store and in a receipt.
    pub fn number(self) -> QueueNumber {
        match self {
            Self::Mail(owner) => QueueNumber(owner.0),
            Self::Replies(owner) => QueueNumber(!owner.0),
        }
    }
}

/// What a queue's rows have as their `account`: the owner's number, or for replies its complement.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct QueueNumber(pub u64);

impl QueueNumber {
    /// The two queues that have this number. Only the accounts can tell which is meant.
    pub fn queues(self) -> [Queue; 2] {
        [Queue::Mail(SenderId(self.0)), Queue::Replies(SenderId(!self.0))]
    }

    pub(crate) fn from_column(account: i64) -> Self {
        Self(account.cast_unsigned())
    }

    pub(crate) fn to_column(self) -> i64 {
        self.0.cast_signed()
    }
}
