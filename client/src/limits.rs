//! The limits that the formats, the errors and the API share.

/// The size limit of a message: 256 KiB.
pub const MAX_MESSAGE_BYTES: usize = 256 << 10;

/// The usual number of reply blocks: at the default packet size, enough for 5,615 bytes of replies.
pub const REPLY_BLOCKS: u8 = 6;
