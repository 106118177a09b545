//! Outcomes and receipts, when nobody reads the mail.

use super::*;

const FULL: u32 = 10_000;

/// Two clients that have written to each other.
fn acquaintances() -> [Host; 2] {
    let mut hosts = [US, 4].map(Host::of);
    for from in [0, 1] {
        write(&hosts, from, SendOptions::default());
    }
    run(&mut hosts, 10);
    hosts
}

fn write(hosts: &[Host; 2], from: usize, options: SendOptions) -> OutboxId {
    let host = &hosts[from];
    host.core.send(&hosts[1 - from].core.address(), b"hello", options, host.now).unwrap()
}

fn run(hosts: &mut [Host; 2], seconds: u32) {
    for from in (0..seconds).flat_map(|_| [0, 1]) {
        hosts[from].run(1);
        for piece in std::mem::take(&mut hosts[from].posted) {
            hosts[1 - from].deliver(piece);
        }
    }
}

fn entry(host: &Host, id: OutboxId) -> OutboxEntry {
    host.core.outbox(Some(id), host.now).unwrap().remove(0)
}

#[test]
fn an_inbox_that_takes_no_more_still_takes_receipts_and_requests() {
    let mut hosts = acquaintances();
    hosts[0].fill_inbox(FULL);
    // The message itself takes the last place.
    hosts[1].fill_inbox(FULL - 2);
    let id = write(&hosts, 0, SendOptions::default().confirm());
    run(&mut hosts, 60);
    assert_eq!(entry(&hosts[0], id).state, Delivery::Confirmed);
    assert_eq!(hosts[1].core.status(hosts[1].now).inbox, u64::from(FULL));
    let warnings = hosts[0].core.status(hosts[0].now).warnings;
    assert!(warnings[0].contains("the inbox is full"), "{warnings:?}");
}

#[test]
fn mail_that_blocks_the_mailbox_holds_no_outcome_up_and_comes_when_there_is_room() {
    let mut hosts = acquaintances();
    hosts[0].fill_inbox(FULL);
    (0..20).for_each(|_| _ = write(&hosts, 1, SendOptions::default()));
    run(&mut hosts, 15);
    let [plain, signed] =
        [SendOptions::default(), SendOptions::default().confirm()].map(|it| write(&hosts, 0, it));
    let brief = write(&hosts, 0, SendOptions::default().confirm().time_limit(30 * SECOND));
    run(&mut hosts, 40);
    assert!(entry(&hosts[0], brief).reason.unwrap().contains("this client has no room"));
    assert_eq!(entry(&hosts[0], plain).state, Delivery::Sent);
    assert!(entry(&hosts[0], signed).reason.unwrap().contains("the inbox is full"));

    hosts[0].execute("DELETE FROM inbox");
    run(&mut hosts, 45);
    assert_eq!(hosts[0].core.status(hosts[0].now).inbox, 20);
    assert_eq!(entry(&hosts[0], signed).state, Delivery::Confirmed);
}

#[test]
fn a_database_that_cannot_be_written_holds_no_outcome_up_either() {
    let mut hosts = acquaintances();
    let id = write(&hosts, 0, SendOptions::default());
    hosts[0].execute("PRAGMA query_only = ON");
    (0..20).for_each(|_| _ = write(&hosts, 1, SendOptions::default()));
    run(&mut hosts, 20);
    assert_eq!(entry(&hosts[0], id).state, Delivery::Sent);
}
