//! Version 1 of the link header, which is all in the clear.
//!
//! ```text
//! | 1 | kind | epoch (4) | sender (8) | nonce (12) |
//! ```

use super::{Front, HEADER_BYTES, Header, Kind, Label, Layout, Link};
use crate::Epoch;

pub(super) const FIRST_BYTE: u8 = 1;

pub(super) const LAYOUT: Layout = Layout { nonce_at: 14, sealed_at: HEADER_BYTES };

pub(super) fn read_header(front: &Front) -> Option<(Link, Epoch)> {
    let epoch = Epoch(u32::from_be_bytes(*front[2..].first_chunk()?));
    Some((Kind::from_code(front[1])?.link(), epoch))
}

pub(super) fn read_label(header: Header, front: &Front) -> Option<Label> {
    Some(Label::new(Kind::from_code(front[1])?, header.epoch))
}

/// Writes all but the sender and the nonce. Of the label, there is room only for the kind.
pub(super) fn write(header: Header, label: Label, front: &mut Front) {
    front[0] = FIRST_BYTE;
    front[1] = label.kind as u8;
    front[2..6].copy_from_slice(&header.epoch.0.to_be_bytes());
}
