//! What the maker of a reply block keeps.

use std::fmt;

use zeroize::Zeroizing;

use super::hop_keys::HopKeys;
use super::lioness::{Direction, LEFT_BYTES};
use crate::Kernel;
use crate::wipe::{wipe, wiping_stack};

const SEED_BYTES: usize = 16;

/// The payload seeds of a reply header's hops, first hop first.
///
/// The replier never gets these: with them, it could recognise its packet on every link.
#[derive(Clone)]
pub struct ReplyKeys(Zeroizing<Vec<u8>>);

impl ReplyKeys {
    pub(super) fn of<'a>(hops: impl ExactSizeIterator<Item = &'a HopKeys>) -> Self {
        let mut seeds = Zeroizing::new(Vec::with_capacity(hops.len() * SEED_BYTES));
        seeds.extend(hops.flat_map(|keys| keys.payload_seed));
        Self(seeds)
    }

    /// Takes back what [`expose`](Self::expose) gave.
    pub fn from_bytes(bytes: &[u8]) -> Self {
        Self(Zeroizing::new(bytes.into()))
    }

    /// The secret bytes, for storing them.
    pub fn expose(&self) -> &[u8] {
        &self.0
    }

    /// Undoes what every hop did to `payload`, which leaves the bytes that the replier sent.
    /// Something too short to be a payload is left as it is.
    pub fn restore(&self, kernel: Kernel, payload: &mut [u8]) {
        if payload.len() <= LEFT_BYTES {
            return;
        }
        for &payload_seed in self.0.as_chunks::<SEED_BYTES>().0.iter().rev() {
            let mut keys = [HopKeys { payload_seed, ..HopKeys::default() }];
            wiping_stack(|| {
                kernel.primitives().lioness(Direction::Encrypt, &[&keys[0]], &mut [payload])
            });
            wipe(&mut keys, HopKeys::default());
        }
    }
}

impl fmt::Debug for ReplyKeys {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("ReplyKeys(..)")
    }
}

#[cfg(test)]
mod tests {
    use crate::*;

    #[test]
    fn a_reply_travels_like_any_packet_and_its_maker_restores_it() {
        let geometry = Geometry::DEFAULT;
        let mut rng = SecureRng::from_seed([1; 32]);
        let in_each_format = |kernel| Format::ALL.iter().map(move |&format| (kernel, format));
        for (kernel, format) in Kernel::available().into_iter().flat_map(in_each_format) {
            let secrets: Vec<_> = (0..5).map(|_| SecretKey::generate(&mut rng)).collect();
            let hop =
                |secret: &SecretKey| Hop { key: secret.public(), address: [0; 32], delay_ns: 0 };
            let path: Vec<_> = secrets.iter().map(hop).collect();
            let mut builder = Builder::new(kernel, geometry);
            builder.set_format(format);
            let (header, keys) = builder.reply_header(&mut rng, &path, [7; 32], [8; 16]).unwrap();
            assert!(builder.is_wiped());

            let mut packet = [header, vec![9; 1024]].concat();
            let mut outcome = [Outcome::default()];
            let mut unwrapper = Unwrapper::new(kernel, geometry);
            unwrapper.set_format(format);
            for secret in &secrets {
                unwrapper.unwrap(secret, &mut [&mut packet], &mut outcome);
            }
            assert!(matches!(
                outcome,
                [Outcome::Final { destination: [7, ..], identifier: [8, ..], .. }]
            ));
            let payload = &mut packet[geometry.header_bytes()..];
            assert_ne!(payload, [9; 1024]);
            ReplyKeys::from_bytes(keys.expose()).restore(kernel, payload);
            assert_eq!(payload, [9; 1024]);
        }
    }
}
