//! What a provider's worker asks of the allocator.

use std::net::{SocketAddr, UdpSocket};
use std::sync::Arc;
use std::time::Duration;

use loopmix_crypto::{Kernel, LinkSecret, SecretKey, SecureRng};
use loopmix_protocol::link::{self, Header, Kind, Label, Link, LinkFormat};
use loopmix_protocol::user::{self, AccountKey, Answer, Content, Direction, Pull};
use loopmix_protocol::{Destination, Echo};
use loopmix_router::test_network::{EPOCH, MS, Net, PacketSpec, lone_worker, while_driven};
use loopmix_router::{BackendChoice, BackendConfig, HostClock, Paging, WorkerChannels};
use loopmix_testkit::{Host, PortBlock, eventually, have_root};

use crate::store::{AccountEvent, Location};
use crate::{Spool, Unopened, UsersSection};

/// Runs a worker through a user's key agreement, packets and pulls, of stored and of spooled mail.
/// `peer` is the user and both neighbours.
fn allocations(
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
    let clock = HostClock::start();
    let spool = Spool::open(&dir.path().join("spool"), 64, geometry.payload_bytes()).unwrap();
    let (provider, mut services) = Unopened::new(
        UsersSection::default(),
        (geometry, Kernel::best()),
        spool,
        (1, Paging::UpFront),
        &mut SecureRng::new(),
    )
    .unwrap();
    let provider = provider.start(Location::embedded(dir.path().into()), clock.clone()).unwrap();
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
    let service = Box::new(services.remove(0));
    let (mut worker, mut channels) =
        lone_worker((Arc::clone(&backend), config), live, Some(service), &clock);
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
    let drive = |_: &mut WorkerChannels| {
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
    };
    let run = || allocation_counter::measure(|| worker.run(&clock).unwrap());
    let used = while_driven(&mut channels, drive, run);
    (used.count_total, -used.count_current)
}

#[test]
fn a_worker_that_serves_users_neither_allocates_nor_frees() {
    let ports = PortBlock::reserve();
    let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
    assert_eq!(allocations(BackendChoice::Mio, None, ports.address(0), &peer), (0, 0));
}

#[test]
fn a_worker_that_serves_users_on_xdp_neither_allocates_nor_frees() {
    if !have_root() {
        return;
    }
    let (node, other) = Host::pair();
    let listen = ([192, 0, 2, 1], 7400).into();
    let peer = other.enter(|| UdpSocket::bind("192.0.2.2:0")).unwrap();
    assert_eq!(node.enter(|| allocations(BackendChoice::Xdp, Some("eth0"), listen, &peer)), (0, 0));
}
