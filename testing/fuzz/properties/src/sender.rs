//! A sender that puts any routing block behind a valid MAC. It works from the format, not from the
//! packet builder, so it also knows what the hop must make of the packet.

use ctr::cipher::{KeyIvInit, StreamCipher};
use curve25519_dalek::MontgomeryPoint;
use loopmix_crypto::{Format, Geometry, Outcome, Rejection, ReplayTag, SecretKey};
use ring::{hkdf, hmac};

use crate::input::Input;

const SPHINX_INFO: &[u8] =
    b"Dwste mou enan moxlo arketa makru kai ena upomoxlio gia na ton topothetisw kai tha kinisw thn gh.";
const KEM_INFO: &[u8] = b"loopmix kem 1";
/// `kem` uses only the first 80.
const EXPANDED_BYTES: usize = 288;

/// What a sender shares with one hop.
pub(crate) struct Sender {
    format: Format,
    alpha: MontgomeryPoint,
    is_low_order: bool,
    keys: [u8; EXPANDED_BYTES],
}

struct Expansion;

impl hkdf::KeyType for Expansion {
    fn len(&self) -> usize {
        EXPANDED_BYTES
    }
}

impl Sender {
    pub(crate) fn new(format: Format, node: &SecretKey, alpha: [u8; 32]) -> Self {
        let alpha = MontgomeryPoint(alpha);
        let shared = alpha.mul_clamped(*node.expose()).0;
        let (input, info) = match format {
            Format::Kem => ([shared, alpha.0, *node.public().as_bytes()].concat(), KEM_INFO),
            _ => (shared.into(), SPHINX_INFO),
        };
        let mut keys = [0; EXPANDED_BYTES];
        let root = hkdf::Salt::new(hkdf::HKDF_SHA256, &[]).extract(&input);
        let info = [info];
        let expanded = root.expand(&info, Expansion).and_then(|output| output.fill(&mut keys));
        expanded.expect("HKDF yields that much");
        Self { format, alpha, is_low_order: shared == [0; 32], keys }
    }

    /// A packet whose routing block decrypts to the start of `plain`, and whose payload is the rest.
    pub(crate) fn packet(&self, geometry: Geometry, plain: &[u8]) -> Vec<u8> {
        let mut rest = plain.to_vec();
        rest.resize(geometry.packet_bytes() - 48, 0);
        let routing = &mut rest[..geometry.header_bytes() - 48];
        self.crypt(routing);
        let mac = hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &self.keys[16..32]), routing);
        [&self.alpha.0, &mac.as_ref()[..16], &rest].concat()
    }

    /// What must come of the [`packet`](Self::packet) for `plain`.
    pub(crate) fn outcome(&self, plain: &[u8]) -> Outcome {
        match self.format {
            _ if self.is_low_order => Outcome::Rejected(Rejection::LowOrderPoint),
            Format::Kem => self.kem_outcome(Input(plain)),
            _ => self.sphinx_outcome(Input(plain)),
        }
    }

    fn kem_outcome(&self, mut fields: Input) -> Outcome {
        let tag = ReplayTag::from_bytes(Input(&self.keys[48..]).array());
        match fields.byte() {
            1 => Outcome::Forward {
                tag,
                address: Input(fields.take(8)).array(),
                delay_ns: 1000 * u64::from(u32::from_be_bytes(fields.array())),
            },
            2 => Outcome::Final { tag, destination: fields.array(), identifier: fields.array() },
            _ => Outcome::Rejected(Rejection::Flag),
        }
    }

    fn sphinx_outcome(&self, mut fields: Input) -> Outcome {
        let flag = fields.byte();
        let version = fields.array();
        let address = fields.array();
        let tag = ReplayTag::from_bytes(Input(&self.keys[256..]).array());
        match (flag, version) {
            (1, [0, 1, 3 | 4]) => {
                Outcome::Forward { tag, address, delay_ns: u64::from_be_bytes(fields.array()) }
            }
            (2, [0, 1, 3 | 4]) => {
                Outcome::Final { tag, destination: address, identifier: fields.array() }
            }
            (1 | 2, _) => Outcome::Rejected(Rejection::Version),
            _ => Outcome::Rejected(Rejection::Flag),
        }
    }

    /// The header that must leave the hop, if `header` says to forward.
    pub(crate) fn next_header(&self, header: &[u8]) -> Vec<u8> {
        let mut routing = [&header[48..], &[0; 61]].concat();
        self.crypt(&mut routing);
        if self.format == Format::Kem {
            return routing.split_off(13);
        }
        let alpha = self.alpha.mul_clamped(Input(&self.keys[224..]).array());
        [&alpha.0, &routing[44..routing.len() - 1]].concat()
    }

    fn crypt(&self, routing: &mut [u8]) {
        let key: [u8; 16] = Input(&self.keys).array();
        ctr::Ctr128BE::<aes::Aes128>::new(&key.into(), &[0; 16].into()).apply_keystream(routing);
    }
}
