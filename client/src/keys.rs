//! Derives a client's keys from the seed in its identity file, with HKDF-SHA256.

use loopmix_crypto::SecretKey;
use loopmix_protocol::user::AccountKey;
use loopmix_protocol::{Address, NodeId};
use ring::hkdf::{HKDF_SHA256, Salt};
use zeroize::Zeroizing;

pub(crate) struct Keys {
    /// For the link to the provider.
    pub(crate) link: SecretKey,
    /// For end-to-end encryption.
    pub(crate) mail: SecretKey,
    pub(crate) account: AccountKey,
    pub(crate) address: Address,
}

impl Keys {
    pub(crate) fn derive(seed: &[u8; 32], provider: NodeId) -> Self {
        let derive = |label: &[u8]| {
            let mut key = Zeroizing::new([0; 32]);
            let root = Salt::new(HKDF_SHA256, &[]).extract(seed);
            let info = [label];
            let filled = root.expand(&info, HKDF_SHA256).and_then(|output| output.fill(&mut *key));
            filled.expect("HKDF yields 32 bytes");
            SecretKey::from_bytes(*key)
        };
        let link = derive(b"loopmix client link 1");
        let mail = derive(b"loopmix client mail 1");
        let account = AccountKey(link.public());
        Self {
            address: Address::new(provider, account.mailbox(), mail.public()),
            link,
            mail,
            account,
        }
    }
}
