//! The stages of the pipeline that are timed.

/// The steps of a packet's life, as far as they are timed apart.
#[derive(Clone, Copy, Debug)]
pub enum Stage {
    Receive,
    OpenLink,
    Unwrap,
    ReplayCheck,
    SealAndHold,
    Release,
    Send,
    OpenUserLink,
    AgreeKeys,
    Answer,
}

impl Stage {
    /// By the order above. The names are public.
    pub const NAMES: [&str; 10] = [
        "receive",
        "open_link",
        "unwrap",
        "replay_check",
        "seal_and_hold",
        "release",
        "send",
        "open_user_link",
        "agree_keys",
        "answer",
    ];

    /// How many of them a mix has. The others are a provider's.
    pub const OF_A_MIX: usize = Self::OpenUserLink as usize;
}
