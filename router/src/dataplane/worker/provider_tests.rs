//! What a provider's worker asks of the allocator.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;

use loopmix_base::clock::WallClock;
use loopmix_crypto::{Kernel, LinkSecret, SecretKey, SecureRng};
use loopmix_os::Doorbell;
use loopmix_protocol::link::{self, Header, Kind, Label, Link, LinkFormat};
use loopmix_protocol::user::{self, AccountKey, Answer, Content, Direction, Pull};
use loopmix_protocol::{Destination, Echo};
use loopmix_store::{AccountEvent, Location};
use loopmix_testkit::eventually;

use super::tests::{measure, worker};
use super::*;
use crate::config::UsersSection;
use crate::dataplane::backend::{BackendChoice, BackendConfig};
use crate::dataplane::loop_channel::loop_channel;
use crate::dataplane::test_network::{EPOCH, MS, Net, PacketSpec};
use crate::dataplane::watch::Publisher;
use crate::provider::{Spool, Unopened};

/// Runs a worker through a user's key agreement, packets and pulls, of stored and of spooled mail.
/// `peer` is the user and both neighbours.
pub(super) fn allocations(
    choice: BackendChoice,
    interface: Option<&str>,
    listen: SocketAddr,
    peer: &UdpSocket,
) -> (u64, i64) {
    let next_hop = peer.local_addr().unwrap();
    let mut net = Net::at(EPOCH, |_| next_hop);
    let geometry = net.geometry();
    let bytes = link::datagram_bytes(geometry);
    let dir = tempfile::tempdir().unwrap();
    let stopwatch = Stopwatch::start();
    let spool = Spool::open(&dir.path().join("spool"), 64, geometry.payload_bytes()).unwrap();
    let (provider, mut services) = Unopened::new(
        UsersSection::default(),
        (geometry, Kernel::best()),
        spool,
        1,
        WallClock::default(),
    )
    .unwrap();
    let provider = provider
        .start(Location { state_dir: dir.path().into(), url: None, ca_file: None }, stopwatch)
        .unwrap();
    let secret = SecretKey::from_bytes([9; 32]);
    let account = AccountKey(secret.public());
    provider.account_sync().apply(AccountEvent::Added(account.to_string())).unwrap();

    let live = net.live_provider(provider.account_sync().open_epoch(EPOCH));
    let shared = LinkSecret::agree(&secret, &live.us.keys.link).unwrap();
    let [up, down] = [Direction::Up, Direction::Down]
        .map(|way| user::link_key(&shared, EPOCH, &live.us.id, account.sender(), way));
    let config = BackendConfig {
        serves_users: true,
        ..BackendConfig::small(listen, Echo::SMALL_BYTES..=bytes)
    };
    let backend = choice.open(&config, interface).unwrap();
    let doorbell = Arc::new(Doorbell::new().unwrap());
    let mut snapshots = Publisher::new(Snapshot { epochs: vec![live], ..Snapshot::default() });
    let (loop_channel, _control) = loop_channel(bytes, Arc::clone(&doorbell));
    let worker = Worker {
        service: services.pop(),
        ..worker(&*backend, &doorbell, &mut snapshots, loop_channel, stopwatch)
    };
    backend.maintain(&[next_hop]);

    let send = |kind, body: &[u8]| {
        let mut datagram = vec![0; bytes];
        link::body(&mut datagram).copy_from_slice(body);
        let header = Header {
            format: LinkFormat::V1,
            link: Link::Client,
            epoch: EPOCH,
            sender: account.sender(),
        };
        header.seal(Label::new(kind, EPOCH), &up, &mut SecureRng::new(), &mut datagram);
        peer.send_to(&datagram, listen).unwrap();
    };
    let mut pull = Pull { number: 0, cookie: Default::default(), receipts: Vec::new() };
    let mut fetch = || {
        let mut datagram = vec![0; bytes];
        pull.number += 1;
        pull.write(link::body(&mut datagram));
        send(Kind::Pull, link::body(&mut datagram));
        pull.receipts.clear();
        let mut answers = 0;
        while answers < 12 {
            peer.recv(&mut datagram).unwrap();
            let Ok(body) = link::open(&down, &mut datagram) else { continue };
            let answer = Answer::parse(body, geometry).unwrap();
            pull.cookie = answer.cookie;
            pull.receipts.extend((answer.content == Content::Mail).then_some(answer.receipt));
            answers += if answer.content == Content::Challenge { 12 } else { 1 };
        }
        // Within the limit on pulls.
        std::thread::sleep(450 * MS);
    };
    peer.set_read_timeout(Some(Duration::from_secs(60))).unwrap();
    let status = || provider.stats().status();
    measure(worker, &mut snapshots, |_| {
        let destination = Destination::Mailbox(account.mailbox()).encode();
        for _ in 0..2 {
            let mail = net.datagram(6, PacketSpec { destination, ..PacketSpec::along(&[0], MS) });
            peer.send_to(&mail, listen).unwrap();
            peer.send_to(&Echo::request(1, 0), listen).unwrap();
            eventually("the mail", || status().stored == 1);
            eventually("its receipt", || {
                fetch();
                status().stored == 0
            });
            send(Kind::UserPacket, &net.packet(&PacketSpec::along(&[0, 2], MS)));
        }
    })
}
