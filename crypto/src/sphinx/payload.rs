//! The innermost payload: 16 zeros, the message, a byte 1, then zeros.

use subtle::ConstantTimeEq;

/// Lioness garbles the whole payload when any bit is changed, so these zeros prove it intact.
const CHECK_BYTES: usize = 16;
const END_MARK: u8 = 1;

/// The least that a payload is longer than its message.
pub(crate) const PADDING_BYTES: usize = CHECK_BYTES + 1;

/// The message in a fully unwrapped payload, or `None` if it was altered or is badly padded.
pub fn open_payload(payload: &[u8]) -> Option<&[u8]> {
    let (check, padded) = payload.split_first_chunk::<CHECK_BYTES>()?;
    if !bool::from(u128::from_ne_bytes(*check).ct_eq(&0)) {
        return None;
    }
    let end = padded.iter().rposition(|&byte| byte != 0)?;
    (padded[end] == END_MARK).then(|| &padded[..end])
}

/// Lays out `message`, which must fit, in `payload`.
pub(crate) fn pad(prefix: [u8; CHECK_BYTES], message: &[u8], payload: &mut [u8]) {
    payload.fill(0);
    payload[..CHECK_BYTES].copy_from_slice(&prefix);
    payload[CHECK_BYTES..][..message.len()].copy_from_slice(message);
    payload[CHECK_BYTES + message.len()] = END_MARK;
}
