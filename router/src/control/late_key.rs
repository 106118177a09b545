//! Whether a key that is waiting on disk may come into use after its epoch has begun.
//!
//! The node may simply have been down at the epoch's edge. But it may also have used the key, and then
//! been restored from an earlier snapshot. It would then forward the same packets again.

use std::time::{Duration, Instant, SystemTime};

use loopmix_crypto::SecureRng;
use loopmix_directory::{AuthorityEntry, Network, Request};
use loopmix_protocol::{KeyAnswer, KeyName, KeyQuestion, Node};
use rand::RngExt;

use crate::key_store::Provenance;

const TIMEOUT: Duration = Duration::from_secs(1);

/// Just after a boot, the host's network may not be up yet.
const PATIENCE_AFTER_BOOT: Duration = Duration::from_secs(15);

/// What the threshold of authorities say.
#[derive(Clone, Copy, PartialEq)]
enum Testimony {
    Used,
    Unused,
    /// They have restarted since the key became valid, or disagree.
    Unsure,
    Silent,
}

/// Says why the keys of `us`, which became valid at `valid_from`, may have been used.
pub(super) fn check(
    network: &Network,
    us: &Node,
    valid_from: SystemTime,
    provenance: Provenance,
) -> Result<(), &'static str> {
    if provenance == Provenance::Copy {
        return Err("its file was restored from a copy");
    }
    if !network.has_authority_url() {
        return Ok(());
    }
    let needs_witness = provenance == Provenance::EarlierBoot;
    let start = Instant::now();
    loop {
        match ask(network, us, valid_from) {
            Testimony::Used => {
                return Err("the authority saw it in use before this host was restored");
            }
            Testimony::Unused => return Ok(()),
            _ if !needs_witness => return Ok(()),
            Testimony::Silent if start.elapsed() < PATIENCE_AFTER_BOOT => {
                std::thread::sleep(TIMEOUT)
            }
            _ => {
                return Err(
                    "this host has rebooted, and no authority can say that it was down since",
                );
            }
        }
    }
}

fn ask(network: &Network, us: &Node, valid_from: SystemTime) -> Testimony {
    let nonce = SecureRng::new().random();
    let question = KeyQuestion { node: us.id, key: KeyName::of(&us.keys), nonce };
    let ask_one = |authority: &AuthorityEntry| {
        let url = authority.url.as_ref()?.join(question.path());
        let document = network
            .web
            .send(&Request::get(url, KeyAnswer::MAX_BYTES).within(TIMEOUT))
            .ok()?
            .file()
            .ok()?;
        // One of the first release has no such route.
        Some(document.and_then(|it| KeyAnswer::verify(&it, &question, &authority.key.0).ok()))
    };
    let replies = std::thread::scope(|scope| {
        let spawn = |authority| scope.spawn(move || ask_one(authority));
        let threads = Vec::from_iter(network.authorities.iter().map(spawn));
        Vec::from_iter(threads.into_iter().filter_map(|thread| thread.join().ok()?))
    });
    let answers = || replies.iter().flatten();
    let threshold = network.quorum.threshold();
    if answers().filter(|answer| answer.is_used).count() >= threshold {
        Testimony::Used
    } else if answers().filter(|answer| answer.vouches(valid_from)).count() >= threshold {
        Testimony::Unused
    } else if replies.len() >= threshold {
        Testimony::Unsure
    } else {
        Testimony::Silent
    }
}
