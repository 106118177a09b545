//! A whole client on a virtual clock, with the test as its provider and the network behind that.

mod disks;
mod full_inbox;
mod long_queues;

use std::collections::BTreeMap;
use std::time::UNIX_EPOCH;

use loopmix_protocol::link::{self, Header, Kind, Label};
use loopmix_protocol::user::{Answer, Content, Direction, Pull, Receipt, Trailer};
use loopmix_protocol::{Destination, Echo, Topology};
use tempfile::TempDir;

use super::*;
use crate::exchange::Piece;
use crate::fixture::{EPOCH, GEOMETRY, carry, keys, link_key, start, topology};
use crate::{Delivery, NewClient};

const US: u8 = 2;
const PULL_SIZE: usize = 12;
const SECOND: Duration = Duration::from_secs(1);
const AUTHORITY: &str = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";

struct Host {
    core: ClientCore,
    user: u8,
    dir: TempDir,
    now: Now,
    /// How far the provider's clock is ahead.
    skew: Duration,
    is_registered: bool,
    mailbox: BTreeMap<u128, Piece>,
    serial: u128,
    /// Mail that it has sent to others.
    posted: Vec<Piece>,
    sent: Vec<(Moment, Vec<u8>)>,
    wake_ups: usize,
}

fn open(dir: &TempDir, now: Now) -> ClientCore {
    open_as(US, dir, now)
}

fn open_as(user: u8, dir: &TempDir, now: Now) -> ClientCore {
    let path = dir.path().join("config.toml");
    let config = ClientConfig::load(path).unwrap();
    let keys = Arc::into_inner(keys(user)).unwrap();
    // A later start must not draw the same ids for its messages.
    let mut seed = [5 + user; 32];
    seed[0] ^= now.moment.since(start().moment).as_secs() as u8;
    let rng = SecureRng::from_seed(seed);
    let core = ClientCore::with_keys(config, keys, Kernel::best(), rng, now).unwrap();
    core.handle_catalog(Catalog::holding([Topology::clone(&topology(EPOCH))], EPOCH).into());
    core
}

impl Host {
    fn new() -> Self {
        Self::of(US)
    }

    fn of(user: u8) -> Self {
        let dir = tempfile::tempdir().unwrap();
        ClientConfig::create(&dir, &NewClient::new(AUTHORITY, "http://127.0.0.1:1", AUTHORITY))
            .unwrap();
        Self {
            core: open_as(user, &dir, start()),
            user,
            dir,
            now: start(),
            skew: Duration::ZERO,
            is_registered: true,
            mailbox: BTreeMap::new(),
            serial: 0,
            posted: Vec::new(),
            sent: Vec::new(),
            wake_ups: 0,
        }
    }

    fn write_to_self(&self) -> OutboxId {
        self.core.send(&self.core.address(), &[5; 3000], SendOptions::default(), self.now).unwrap()
    }

    fn run(&mut self, seconds: u32) {
        let end = self.now.moment.plus(seconds * SECOND);
        while self.now.moment < end {
            self.wake_ups += 1;
            self.core.handle_timeout(self.now);
            while let Some(transmit) = self.core.poll_transmit(self.now) {
                self.sent.push((transmit.due, transmit.bytes.clone()));
                if self.is_registered {
                    self.serve(transmit.bytes.clone());
                }
                self.core.handle_sent(transmit, Ok(()));
            }
            while let Some(EchoRequest { mut bytes, .. }) = self.core.poll_echo_request() {
                let nonce = Echo::nonce_of(&bytes).unwrap();
                Echo { nonce, time: self.now.wall + self.skew, is_serving: true }.write(&mut bytes);
                self.core.handle_echo(Ok(&bytes), self.now);
            }
            let wait = self.core.poll_timeout().since(self.now.moment);
            assert!(!wait.is_zero());
            self.now = self.now.plus(wait);
        }
    }

    fn deliver(&mut self, piece: Piece) {
        self.serial += 1;
        self.mailbox.insert(self.serial, piece);
    }

    /// Runs statements on the client's own connection.
    fn execute(&self, sql: &str) {
        lock(&self.core.mail).store().database.with(|db| db.execute_batch(sql)).unwrap();
    }

    /// Adds `count` rows to a table. The `values` can use each one's number, `n`.
    fn fill(&self, table: &str, values: &str, count: u32) {
        self.execute(&format!(
            "WITH RECURSIVE numbers(n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers WHERE n < {count})
             INSERT INTO {table} SELECT {values} FROM numbers"
        ));
    }

    fn fill_inbox(&self, count: u32) {
        self.fill("inbox", "NULL, 'blocks-' || hex(zeroblob(16)), x'00'", count);
    }

    fn serve(&mut self, mut datagram: Vec<u8>) {
        let header = Header::parse(&datagram, EPOCH).unwrap();
        link::open(&link_key(&keys(self.user), EPOCH, Direction::Up), &mut datagram).unwrap();
        let label = header.label(&datagram).unwrap();
        if label.kind == Kind::UserPacket {
            let (_, destination, piece) = carry(EPOCH, 0, link::body(&mut datagram));
            if destination == Destination::Mailbox(self.core.address().mailbox) {
                self.deliver(piece);
            } else if destination != Destination::Drop {
                self.posted.push(piece);
            }
            return;
        }
        let Pull { number, cookie, receipts } = Pull::parse(link::body(&mut datagram)).unwrap();
        self.mailbox.retain(|serial, _| !receipts.contains(&Receipt(serial.to_be_bytes())));
        let time = (self.now.wall + self.skew).duration_since(UNIX_EPOCH).unwrap();
        let time_ms = time.as_millis() as u64;
        let trailer = Trailer {
            time_ms,
            mail_drained: self.mailbox.len() <= PULL_SIZE,
            replies_empty: true,
            ..Trailer::default()
        };
        let dummy = Piece {
            content: Content::Dummy,
            identifier: [0; 16],
            payload: vec![0; GEOMETRY.payload_bytes()],
        };
        for (serial, piece) in self.mailbox.iter().take(PULL_SIZE).chain([(&0, &dummy)]) {
            let Piece { content, identifier, ref payload } = *piece;
            let receipt = Receipt(serial.to_be_bytes());
            let answer = Answer { number, cookie, content, receipt, identifier, payload, trailer };
            answer.write(link::body(&mut datagram));
            let key = link_key(&keys(self.user), EPOCH, Direction::Down);
            header.seal(
                Label { kind: Kind::Answer, ..label },
                &key,
                &mut SecureRng::new(),
                &mut datagram,
            );
            self.core.handle_datagram(&mut datagram, self.now);
        }
    }
}

#[test]
fn a_seed_fixes_every_byte_and_mail_changes_no_time() {
    let [idle, busy, again] = [false, true, true].map(|has_mail| {
        let mut host = Host::new();
        if has_mail {
            host.write_to_self();
        }
        host.run(8);
        assert_eq!(host.core.status(host.now).inbox, u64::from(has_mail));
        host.sent
    });
    assert!(busy == again && busy != idle);
    assert!(busy.iter().map(|(due, _)| due).eq(idle.iter().map(|(due, _)| due)));
}

#[test]
fn the_link_sends_while_the_mail_agent_is_busy() {
    let host = Host::new();
    let _busy = lock(&host.core.mail);
    assert!(host.core.poll_transmit(host.now).is_none());
    let now = host.now.plus(host.core.next_transmit().unwrap().since(host.now.moment));
    host.core.handle_sent(host.core.poll_transmit(now).unwrap(), Ok(()));
}

#[test]
fn a_message_outlives_a_crash_and_is_offered_again_until_it_is_confirmed() {
    let mut host = Host::new();
    let id = host.write_to_self();
    host.core = open(&host.dir, host.now);
    host.run(20);
    assert_eq!(host.core.outbox(Some(id), host.now).unwrap()[0].state, Delivery::Sent);

    let receive_after = |seconds| host.core.receive(|| host.now.plus(seconds * SECOND)).unwrap();
    let message = receive_after(0).unwrap();
    assert_eq!(message.body, [5; 3000]);
    assert_eq!([receive_after(29), receive_after(30)], [None, Some(message.clone())]);
    host.core.confirm(message.id).unwrap();
    assert_eq!(receive_after(60), None);
}

#[test]
fn an_idle_client_seldom_wakes_and_does_not_look_at_its_tables() {
    let mut host = Host::new();
    host.run(5);
    let outsider =
        rusqlite::Connection::open(host.dir.path().join("state").join(store::FILE)).unwrap();
    outsider.execute("INSERT INTO inbox VALUES (NULL, '', x'00')", []).unwrap();
    host.wake_ups = 0;
    host.sent.clear();
    host.run(10);
    assert!(host.wake_ups <= host.sent.len() + 25, "{}", host.wake_ups);
    assert_eq!(host.core.status(host.now).inbox, 0);
}

#[test]
fn the_clock_follows_the_providers_until_that_falls_silent() {
    let mut host = Host::new();
    host.skew = 20 * SECOND;
    host.run(5);
    assert_eq!((host.core.clock_offset_ms() + 500) / 1000, 20);
    assert!(host.core.status(host.now).warnings[0].contains("from the provider's"));

    host.is_registered = false;
    host.run(6);
    assert_eq!(host.core.clock_offset_ms(), 0);
    host.run(10);
    let problem = host.core.status(host.now).problem.unwrap();
    assert!(problem.contains("is serving, but has not registered"), "{problem}");
}

#[test]
fn answers_are_offered_first_and_a_released_message_keeps_its_place() {
    let host = Host::new();
    host.fill_inbox(2);
    let receive = || host.core.receive(|| host.now).unwrap().map(|message| message.id.0);
    assert_eq!(receive(), Some(1));
    host.fill("inbox", &format!("NULL, 'anonymous-{}', x''", keys(1).address), 1);
    host.core.release(MessageId(1));
    assert_eq!([(); 4].map(|()| receive()), [Some(3), Some(1), Some(2), None]);
}

#[test]
fn mail_to_a_provider_that_no_document_lists_is_held_if_it_is_for_a_correspondent() {
    let mut host = Host::new();
    let send = |host: &Host, user| {
        host.core.send(&keys(user).address, b"", SendOptions::default(), host.now)
    };
    send(&host, 1).unwrap();
    let mut nodes = topology(EPOCH).nodes().to_vec();
    nodes.retain(|node| node.id != keys(1).address.provider);
    let without = Topology::new(EPOCH, Default::default(), nodes).unwrap();
    host.core.handle_catalog(Catalog::holding([without], EPOCH).into());
    assert!(matches!(send(&host, 3), Err(Error::UnknownProvider)));
    let id = send(&host, 1).unwrap();
    host.run(5);
    let entry = host.core.outbox(Some(id), host.now).unwrap().remove(0);
    assert!(entry.packets_sent == 0 && entry.reason.unwrap().contains("does not list"));
}
