//! A simulated user: its keys, and its end of the client link.

use std::time::SystemTime;

use anyhow::Result;
use loopmix_crypto::{CompactKey, LinkKey, LinkSecret, SecretKey, SecureRng};
use loopmix_protocol::link::{Fraction, Header, Label, Link, SenderId, Version};
use loopmix_protocol::user::{self, AccountKey, Cookie, Direction, Receipt};
use loopmix_protocol::{Epoch, EpochLength};

use super::network::Network;
use crate::Observer;
use crate::observer::on_all_cores;

struct Session {
    epoch: Epoch,
    name: SenderId,
    up: CompactKey,
    down: CompactKey,
}

pub(super) struct User {
    pub(super) account: AccountKey,
    /// The latest that the provider has given it, if that has answered.
    pub(super) cookie: Option<Cookie>,
    /// For its next pull.
    pub(super) receipts: Vec<Receipt>,
    version: Version,
    sessions: Vec<Session>,
}

impl User {
    pub(super) fn generate_all(
        count: u32,
        version: Version,
        network: &Network,
        observer: &dyn Observer,
    ) -> Result<Vec<Self>> {
        let mut users = Vec::from_iter((0..count).map(|_| None));
        on_all_cores(observer, &format!("making {count} users"), users.chunks_mut(256), || {
            let mut rng = SecureRng::new();
            move |places: &mut [Option<Self>]| {
                for place in places {
                    *place = Some(Self::generate(version, network, &mut rng)?);
                }
                Ok(())
            }
        })?;
        Ok(users.into_iter().flatten().collect())
    }

    fn generate(version: Version, network: &Network, rng: &mut SecureRng) -> Result<Self> {
        let secret = SecretKey::generate(rng);
        let account = AccountKey(secret.public());
        let number = account.sender();
        let mut sessions = Vec::with_capacity(network.keys.len());
        for &(epoch, keys) in &network.keys {
            let shared = LinkSecret::agree(&secret, &keys.link)?;
            let [up, down] = [Direction::Up, Direction::Down]
                .map(|way| user::compact_link_key(&shared, epoch, &network.provider, number, way));
            let name = version.common_format().user_name(account, epoch);
            sessions.push(Session { epoch, name, up, down });
        }
        Ok(Self { account, cookie: None, receipts: Vec::new(), version, sessions })
    }

    /// Seals a datagram that leaves at `time`.
    pub(super) fn seal(
        &self,
        mut label: Label,
        (time, length): (SystemTime, EpochLength),
        rng: &mut SecureRng,
        datagram: &mut [u8],
    ) {
        let Session { epoch, name, ref up, .. } = *self.session(length.epoch_at(time));
        let into_epoch = time.duration_since(length.start_of(epoch)).unwrap_or_default();
        label.sent = Fraction::new(into_epoch, length.get());
        let header = Header {
            format: self.version.common_format(),
            link: Link::Client,
            epoch,
            sender: name,
        };
        header.seal(label, &up.expand(), rng, datagram);
    }

    /// The key of the answers to a pull of this `epoch`.
    pub(super) fn answer_key(&self, epoch: Epoch) -> LinkKey {
        self.session(epoch).down.expand()
    }

    fn session(&self, epoch: Epoch) -> &Session {
        self.sessions.iter().find(|session| session.epoch == epoch).unwrap_or(&self.sessions[0])
    }
}
