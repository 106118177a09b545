//! The size limit that the formats, the errors and the API share.

/// The size limit of a message: 256 KiB.
pub const MAX_MESSAGE_BYTES: usize = 256 << 10;
