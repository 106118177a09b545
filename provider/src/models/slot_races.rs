//! Workers and the store writer race for a spool that has one slot.

use std::sync::Arc;

use loopmix_base::clock::Moment;
use loopmix_os::sizing::spool::{HOLD, SLOT_HEADER_WORDS};
use loopmix_protocol::user::{Content, Missed};
use loopmix_router::Mail;

use super::account::Account;
use super::accounts::{Accounts, Place};
use super::spool::Spool;
use super::spool_file::Table;
use super::sync::AtomicU64;
use super::{check, key, rng};
use crate::entries::Entries;
use crate::packet_id::{PacketId, SpoolId};

const PAYLOAD_BYTES: usize = 8;
const ANN: Place = Place(0);
const BEN: Place = Place(1);

/// All of a packet, its time of arrival included, is made of its number.
struct Provider {
    spool: Spool,
    accounts: Accounts,
}

fn id_of(number: u8) -> SpoolId {
    SpoolId::new(0, Moment::from_nanos(number.into()))
}

fn number_of(identifier: [u8; 16], payload: &[u8]) -> u8 {
    assert!(identifier.iter().chain(payload).all(|&byte| byte == payload[0]), "a torn packet");
    payload[0]
}

impl Provider {
    fn new() -> Arc<Self> {
        let words = (0..1 + SLOT_HEADER_WORDS + PAYLOAD_BYTES / 8).map(|_| AtomicU64::new(0));
        let spool = Spool { table: Table(words.collect()), slots: 1, payload_bytes: PAYLOAD_BYTES };
        let accounts = Accounts::new(&mut rng());
        accounts.reserve(2);
        for user in [1, 2] {
            accounts.push(Account::new(key(user), Missed::default()));
        }
        Arc::new(Self { spool, accounts })
    }

    fn account(&self, user: Place) -> &Account {
        self.accounts.get(user).unwrap()
    }

    fn put(&self, user: Place, number: u8) -> bool {
        let account = self.account(user);
        let payload = &[number; PAYLOAD_BYTES];
        let mail = Mail { content: Content::Mail, identifier: [number; 16], payload };
        let arrival = Moment::from_nanos(number.into());
        let cursor = &mut self.spool.cursor(0, 1);
        self.spool.put(cursor, (account, account.mail()), &mail, arrival, true)
    }

    fn fetch(&self, user: Place) -> Option<u8> {
        let account = self.account(user);
        let mut entries = Entries::new(PAYLOAD_BYTES);
        self.spool.copy_out(account, account.mail(), &mut entries, 1);
        let (_, id, mail) = entries.iter().next()?;
        let number = number_of(mail.identifier, mail.payload);
        assert_eq!(id, PacketId::Spooled(id_of(number)), "a packet has another's receipt");
        Some(number)
    }

    fn confirm(&self, user: Place, number: u8) -> bool {
        let account = self.account(user);
        self.spool.confirm(account, account.mail(), id_of(number))
    }

    fn store(&self) -> Option<u8> {
        let later = Moment::default().plus(2 * HOLD);
        let (slot, queue, packet) = self.spool.start_moving(1, later, 1).pop()?;
        self.spool.finish_moving(slot, queue, &self.accounts);
        Some(number_of(packet.identifier, &packet.payload))
    }

    fn assert_empty(&self) {
        for account in self.accounts.iter() {
            assert_eq!(account.backlog(account.mail()).spooled.get(), 0);
            assert!(account.references(account.mail()).iter().all(|it| it.slot().is_none()));
        }
    }
}

#[test]
fn a_pull_gets_a_whole_packet_of_its_own_or_none_while_the_slot_is_reused() {
    for next_user in [ANN, BEN] {
        check(move |race| {
            let provider = Provider::new();
            assert!(provider.put(ANN, 1));
            let reuse = move |it: &Provider| assert!(it.confirm(ANN, 1) && it.put(next_user, 2));
            let (_, fetched) = race.run(&provider, reuse, |it| it.fetch(ANN));
            assert!(next_user == ANN || fetched != Some(2), "a user has another's mail");
            assert_eq!(provider.fetch(next_user), Some(2));
        });
    }
}

#[test]
fn a_receipt_and_the_store_writer_settle_each_packet_once() {
    check(|race| {
        let provider = Provider::new();
        assert!(provider.put(ANN, 1));
        let reuse = |it: &Provider| (it.confirm(ANN, 1), it.put(BEN, 2));
        let ((is_collected, has_second), stored) = race.run(&provider, reuse, Provider::store);
        let settled = [is_collected.then_some(1), stored, provider.store()];
        let expected = if has_second { &[1, 2][..] } else { &[1] };
        assert_eq!(Vec::from_iter(settled.into_iter().flatten()), expected);
        provider.assert_empty();
    });
}

#[test]
fn an_old_receipt_never_frees_the_slots_next_packet() {
    check(|race| {
        let provider = Provider::new();
        assert!(provider.put(ANN, 1));
        let reuse = |it: &Provider| (it.confirm(ANN, 1), it.put(ANN, 2));
        let ((is_first, has_next), is_second) = race.run(&provider, reuse, |it| it.confirm(ANN, 1));
        assert_ne!(is_first, is_second);
        assert_eq!(provider.store(), has_next.then_some(2));
        provider.assert_empty();
    });
}

#[test]
fn a_worker_that_takes_a_slot_from_another_overwrites_all_that_was_in_it() {
    check(|race| {
        let provider = Provider::new();
        let pass = |it: &Provider| it.put(ANN, 1) && it.confirm(ANN, 1);
        let (has_passed, has_slot) = race.run(&provider, pass, |it| it.put(BEN, 2));
        assert!(has_passed || has_slot);
        assert_eq!(provider.store(), has_slot.then_some(2));
        provider.assert_empty();
    });
}
