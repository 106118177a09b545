//! Version 2 of the link header.
//!
//! ```text
//! between nodes: | 2    | link epoch (1) | sender (8) | nonce (12) | label (4) |
//! with a client: | 0x82 | link epoch (1) | sender (8) | nonce (10) | label (6) |
//! label:         | kind (1) | epoch (1) | first delay (2) | with a client: time sent (2) |
//! ```
//!
//! Each epoch is given by its lowest byte. The label is encrypted with the body, and the rest depends
//! only on the link and the time. So nothing that an observer sees follows a packet from link to link.

use super::{Fraction, Front, Header, Kind, Label, Layout, Link};
use crate::Epoch;

pub(super) const ON_NODE_LINK: u8 = 2;
pub(super) const ON_CLIENT_LINK: u8 = 0x82;

pub(super) fn layout(link: Link) -> Layout {
    match link {
        Link::Node => Layout { nonce_at: 10, sealed_at: 22 },
        // One client sends few enough datagrams for a shorter nonce, which leaves more label.
        Link::Client => Layout { nonce_at: 10, sealed_at: 20 },
    }
}

pub(super) fn read_header(front: &Front, near: Epoch) -> (Link, Epoch) {
    let link = if front[0] == ON_CLIENT_LINK { Link::Client } else { Link::Node };
    (link, near.closest_ending_in(front[1]))
}

pub(super) fn read_label(header: Header, front: &Front) -> Option<Label> {
    let label = &front[layout(header.link).sealed_at..];
    let (&[kind, epoch], fractions) = label.as_chunks().0.split_first()?;
    let fraction =
        |at: usize| Fraction(fractions.get(at).map_or(0, |&pair| u16::from_be_bytes(pair)));
    Some(Label {
        kind: Kind::from_code(kind)?,
        epoch: header.epoch.closest_ending_in(epoch),
        first_delay: fraction(0),
        sent: fraction(1),
    })
}

/// Writes all but the sender and the nonce.
pub(super) fn write(header: Header, label: Label, front: &mut Front) {
    front[0] = match header.link {
        Link::Node => ON_NODE_LINK,
        Link::Client => ON_CLIENT_LINK,
    };
    front[1] = header.epoch.0 as u8;
    let start = [label.kind as u8, label.epoch.0 as u8];
    let fields = [start, label.first_delay.0.to_be_bytes(), label.sent.0.to_be_bytes()];
    let place = &mut front[layout(header.link).sealed_at..];
    place.copy_from_slice(&fields.as_flattened()[..place.len()]);
}
