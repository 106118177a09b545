//! Putting any JSON behind a valid signature.

use std::sync::LazyLock;

use loopmix_protocol::{Identity, NodeId};
use ring::signature::Ed25519KeyPair;

/// The authority of the topology fixture.
const SEED: [u8; 32] = [0xaa; 32];

pub(crate) static SIGNER: LazyLock<Identity> = LazyLock::new(|| Identity::from_seed(&SEED));

static KEY: LazyLock<Ed25519KeyPair> =
    LazyLock::new(|| Ed25519KeyPair::from_seed_unchecked(&SEED).expect("any 32 bytes are a seed"));

/// Signs an input that begins like JSON. Any other is a whole document already.
pub(crate) fn document(kind: &str, input: &[u8]) -> Vec<u8> {
    if !is_body(input) {
        return input.into();
    }
    let signature = hex::encode(KEY.sign(&[format!("{kind} 1\n").as_bytes(), input].concat()));
    let line = format!("{kind} 1 {} {} {signature}\n", id(), input.len());
    [line.as_bytes(), input].concat()
}

pub(crate) fn is_body(input: &[u8]) -> bool {
    input.starts_with(b"{")
}

pub(crate) fn id() -> NodeId {
    SIGNER.id()
}

/// The JSON of a document, without its white space.
pub(crate) fn body(document: &[u8]) -> Vec<u8> {
    let json = document.iter().copied().skip_while(|&byte| byte != b'\n');
    json.filter(|byte| !byte.is_ascii_whitespace()).collect()
}
