//! The stages of the pipeline that are timed.

/// The steps of a packet's life, as far as they are timed apart.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stage {
    Receive,
    OpenLink,
    Unwrap,
    ReplayCheck,
    SealAndHold,
    Release,
    Send,
}

impl Stage {
    /// By the order above. The names are public.
    pub(crate) const NAMES: [&str; 7] =
        ["receive", "open_link", "unwrap", "replay_check", "seal_and_hold", "release", "send"];
}
