//! Why a packet went no further.

macro_rules! reasons {
    ($($(#[$doc:meta])* $variant:ident = $name:literal,)*) => {
        /// Every way to lose a packet. The names are public: status and metrics print them.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason {
            $($(#[$doc])* $variant,)*
        }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant,)*];

            pub fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $name,)*
                }
            }
        }
    };
}

reasons! {
    /// The kernel had no room for it in the receive ring or socket buffer.
    ReceiveRingFull = "receive_ring_full",
    /// Its Ethernet, IP or UDP header is inconsistent.
    BadFrame = "bad_frame",
    /// Its length is not one that the network uses.
    WrongSize = "wrong_size",
    /// Its link header has an unknown version or kind.
    BadLinkHeader = "bad_link_header",
    /// This node has no live key for its epoch.
    UnknownEpoch = "unknown_epoch",
    /// Its packet's epoch has just ended here, or not yet begun. Clients' cover does that by design.
    EpochEdge = "epoch_edge",
    /// It is in a version of the link formats that the network no longer allows.
    OldLinkVersion = "old_link_version",
    /// It is a user's packet that was sent too long ago, or by a wrong clock.
    Stale = "stale",
    /// Its sender is not in the layer before this node.
    UnknownSender = "unknown_sender",
    /// The link seal does not verify.
    BadSeal = "bad_seal",
    /// Its group element has low order.
    LowOrderPoint = "low_order_point",
    /// The Sphinx header's MAC does not verify.
    BadMac = "bad_mac",
    /// The routing flag is neither forward nor final.
    UnknownFlag = "unknown_flag",
    /// The Sphinx version is not one of ours.
    UnknownVersion = "unknown_version",
    /// It has been here before.
    Replay = "replay",
    /// The epoch's replay filter has no room to remember it.
    FilterFull = "filter_full",
    /// Its next hop is not in the layer after this node.
    BadNextHop = "bad_next_hop",
    /// It asks for more than the network's maximum delay.
    ExcessiveDelay = "excessive_delay",
    /// It ends here, at a destination that this node does not serve.
    BadDestination = "bad_destination",
    /// It ends here, and its payload was altered on the way.
    BadPayload = "bad_payload",
    /// Packets come faster than they can be unwrapped, and its sender has had its share.
    Overload = "overload",
    /// The pool is filling up, and it asks for a longer stay than most.
    PoolCrowded = "pool_crowded",
    /// The worker holds as many packets as it can.
    PoolFull = "pool_full",
    /// It is a returned loop, and the control thread is behind.
    HandoffFull = "handoff_full",
    /// It claims to be from a user who has no account here.
    UnknownUser = "unknown_user",
    /// Its user is sending or pulling too fast.
    RateLimited = "rate_limited",
    /// It needs a key agreement, which is still waiting its turn.
    KeyWorkLimited = "key_work_limited",
    /// It is a sealed pull that cannot be read.
    BadPull = "bad_pull",
    /// It is mail for a mailbox that does not exist.
    UnknownMailbox = "unknown_mailbox",
    /// It is mail for a mailbox that is at its quota.
    MailboxFull = "mailbox_full",
    /// It is mail that found the spool full, because the store is slow or down.
    StoreBehind = "store_behind",
    /// The same because the store refuses mail, as when the disk is full.
    StoreFailed = "store_failed",
    /// The node is stopping, and takes nothing new.
    Draining = "draining",
    /// The loop alarm is up, and the node is configured to forward nothing.
    Halted = "halted",
    /// The next hop has no route, or does not answer neighbour discovery.
    NoRoute = "no_route",
    /// The kernel refused to send it.
    SendFailed = "send_failed",
}
