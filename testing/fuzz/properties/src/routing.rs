//! Routing blocks behind a valid MAC. The input is a format, a geometry, and the plain block.

use std::collections::BTreeMap;
use std::sync::LazyLock;

use loopmix_crypto::{Format, Kernel, Outcome, SecretKey, Unwrapper, open_payload};
use loopmix_protocol::Destination;
use loopmix_protocol::user::MailboxId;

use crate::input::Input;
use crate::sender::Sender;

static NODE: LazyLock<SecretKey> = LazyLock::new(|| SecretKey::from_bytes([3; 32]));
static SENDERS: LazyLock<BTreeMap<Format, Sender>> = LazyLock::new(|| {
    Format::ALL.iter().map(|&format| (format, Sender::new(format, &NODE, [4; 32]))).collect()
});

/// A hop does what the format says, and leaves a packet that it rejects as it was.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let format = input.format();
    let sender = &SENDERS[&format];
    let geometry = input.geometry();
    let plain = input.0;
    let arrived = sender.packet(geometry, plain);
    let mut packet = arrived.clone();
    let mut outcomes = [Outcome::default()];
    let mut unwrapper = Unwrapper::new(Kernel::best(), geometry);
    unwrapper.set_format(format);
    unwrapper.unwrap(&NODE, &mut [&mut packet], &mut outcomes);
    assert_eq!(outcomes, [sender.outcome(plain)]);

    let header = ..geometry.header_bytes();
    match outcomes[0] {
        Outcome::Forward { .. } => assert_eq!(packet[header], sender.next_header(&arrived[header])),
        Outcome::Final { destination, .. } => {
            check_destination(destination);
            // A sender can make the payload decrypt to anything, so the input stands in for it.
            check_padding(plain.get(60..).unwrap_or_default());
        }
        Outcome::Rejected(_) => assert_eq!(packet, arrived),
    }
    !matches!(outcomes[0], Outcome::Rejected(_))
}

fn check_destination(field: [u8; 32]) {
    let destination = Destination::decode(&field);
    assert_eq!(destination.is_some(), matches!(field, [1, 1..=5, ..]));
    if let Some(destination) = destination {
        let used = if matches!(field[1], 3 | 4) { 18 } else { 2 };
        assert_eq!(destination.encode()[..used], field[..used]);
    }
}

fn check_padding(payload: &[u8]) {
    if let Some(message) = open_payload(payload) {
        let mut padded = [&[0; 16], message, &[1]].concat();
        padded.resize(payload.len().max(padded.len()), 0);
        assert_eq!(padded, payload);
    }
}

/// A block that forwards, and one for each kind of destination, in each format.
pub fn seeds() -> Vec<Vec<u8>> {
    let seed = |flag, address: [u8; 32]| {
        let sphinx = [&[0, 0, 0, 0, flag, 0, 1, 4][..], &address, &[5; 24]].concat();
        let kem = [&[1, 0, 0, 0, flag][..], &address, &[5; 27]].concat();
        [sphinx, kem].map(|block| [&block[..], &[0; 16], b"hello\x01\0\0"].concat())
    };
    let mailbox = MailboxId([6; 16]);
    let ends = [
        Destination::Drop,
        Destination::Loop,
        Destination::Mailbox(mailbox),
        Destination::Reply(mailbox),
        Destination::InPayload,
    ];
    ends.map(|end| seed(2, end.encode())).into_iter().chain([seed(1, [7; 32])]).flatten().collect()
}
