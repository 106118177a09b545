//! Stateless tokens for pulls: cookies that prove an address, and receipts that delete mail. Only
//! the provider can make and read them. Their keys end with the process, which costs each client
//! one pull.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use aes::Aes128;
use aes::cipher::{BlockCipherDecrypt, BlockCipherEncrypt, KeyInit};
use loopmix_base::clock::Moment;
use loopmix_crypto::SecureRng;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{Cookie, Receipt};

use super::account::Account;
use super::packet_id::PacketId;
use crate::store::Queue;

/// A cookie holds for this long at least, and for twice as long at most.
const COOKIE_LIFE: Duration = Duration::from_secs(60);

pub(super) struct Tokens {
    cookies: Aes128,
    receipts: Aes128,
}

/// Whom a cookie is for, and when.
#[derive(Clone, Copy)]
pub(super) struct Claim {
    pub(super) user: SenderId,
    pub(super) peer: SocketAddr,
    pub(super) now: Moment,
    pub(super) pull_interval: Duration,
}

impl Claim {
    fn period(&self) -> u64 {
        self.now.since(Moment::default()).as_secs()
            / COOKIE_LIFE.max(2 * self.pull_interval).as_secs()
    }
}

impl Tokens {
    pub(super) fn new(rng: &mut SecureRng) -> Self {
        let [cookies, receipts] = [(); 2].map(|()| {
            let mut key = [0; 16];
            rng.fill_bytes(&mut key);
            Aes128::new(&key.into())
        });
        Self { cookies, receipts }
    }

    pub(super) fn cookie(&self, claim: &Claim) -> Cookie {
        Cookie(self.tag(claim, claim.period()).to_be_bytes())
    }

    pub(super) fn is_proved(&self, claim: &Claim, cookie: Cookie) -> bool {
        // As one integer, the comparison has no early exit.
        let shown = u128::from_be_bytes(cookie.0);
        let period = claim.period();
        (shown == self.tag(claim, period)) | (shown == self.tag(claim, period.saturating_sub(1)))
    }

    /// CBC-MAC, which is sound since every message has three blocks.
    fn tag(&self, claim: &Claim, period: u64) -> u128 {
        let ip = match claim.peer.ip() {
            IpAddr::V4(ip) => ip.to_ipv6_mapped(),
            IpAddr::V6(ip) => ip,
        };
        let blocks = [pair(claim.user.0, period), ip.to_bits(), claim.peer.port().into()];
        blocks.iter().fold(0, |state, block| encrypt(&self.cookies, state ^ block))
    }

    /// Serial numbers are encrypted because they would tell a user how much mail others get.
    pub(super) fn receipt(&self, queue: Queue, id: PacketId) -> Receipt {
        let plain = pair(queue.number().0, id.to_bits());
        Receipt(encrypt(&self.receipts, plain).to_be_bytes())
    }

    /// `None` unless this process gave the receipt for a packet of `account`.
    pub(super) fn redeem(&self, account: &Account, receipt: Receipt) -> Option<(Queue, PacketId)> {
        let mut block = receipt.0.into();
        self.receipts.decrypt_block(&mut block);
        let plain = u128::from_be_bytes(block.into());
        let queue = account.queues().find(|queue| queue.number().0 == (plain >> 64) as u64)?;
        Some((queue, PacketId::from_bits(plain as u64)))
    }
}

fn pair(high: u64, low: u64) -> u128 {
    u128::from(high) << 64 | u128::from(low)
}

fn encrypt(cipher: &Aes128, plain: u128) -> u128 {
    let mut block = plain.to_be_bytes().into();
    cipher.encrypt_block(&mut block);
    u128::from_be_bytes(block.into())
}
