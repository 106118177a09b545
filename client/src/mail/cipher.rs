//! Single-shot HPKE (RFC 9180) with X25519, HKDF-SHA256 and ChaCha20-Poly1305.

use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use loopmix_crypto::{PublicKey, SecretKey, SecureRng};

type Suite = X25519HkdfSha256;

const KEY_BYTES: usize = 32;

/// The ephemeral key in front, and the tag behind.
pub(super) const OVERHEAD: usize = KEY_BYTES + 16;

/// With a `sender`, the recipient can check who sealed it. `None` means a key of low order.
pub(super) fn seal(
    sender: Option<&SecretKey>,
    recipient: &PublicKey,
    info: &[u8],
    plain: &[u8],
    rng: &mut SecureRng,
) -> Option<Vec<u8>> {
    let mode = match sender {
        Some(sender) => OpModeS::<Suite>::Auth((secret(sender)?, public(&sender.public())?)),
        None => OpModeS::Base,
    };
    let (ephemeral, mut context) =
        hpke::setup_sender_with_rng::<ChaCha20Poly1305, HkdfSha256, Suite>(
            &mode,
            &public(recipient)?,
            info,
            rng,
        )
        .ok()?;
    Some([&ephemeral.to_bytes()[..], &context.seal(plain, &[]).ok()?].concat())
}

pub(super) fn open(
    sender: Option<&PublicKey>,
    recipient: &SecretKey,
    info: &[u8],
    sealed: &[u8],
) -> Option<Vec<u8>> {
    let mode = match sender {
        Some(sender) => OpModeR::<Suite>::Auth(public(sender)?),
        None => OpModeR::Base,
    };
    let (ephemeral, sealed) = sealed.split_at_checked(KEY_BYTES)?;
    let ephemeral = Deserializable::from_bytes(ephemeral).ok()?;
    let open = hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Suite>;
    open(&mode, &secret(recipient)?, &ephemeral, info, sealed, &[]).ok()
}

fn secret(key: &SecretKey) -> Option<<Suite as Kem>::PrivateKey> {
    Deserializable::from_bytes(key.expose()).ok()
}

fn public(key: &PublicKey) -> Option<<Suite as Kem>::PublicKey> {
    Deserializable::from_bytes(key.as_bytes()).ok()
}
