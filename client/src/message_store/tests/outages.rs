//! Spares, and mail for a provider that the topology leaves out.

use loopmix_protocol::Revision;

use super::*;

/// Has the topologies leave out user 2's provider, or list it again.
fn list_provider(user: &mut User, is_listed: bool) {
    user.topologies = [0, 1, 2].map(|ahead| {
        let full = topology(EPOCH.plus(ahead));
        let mut nodes = full.nodes().to_vec();
        nodes.retain(|node| is_listed || node.id != keys(2).address.provider);
        Topology::new(full.epoch(), full.parameters().clone(), nodes).unwrap().into()
    });
}

#[test]
fn only_recent_mail_goes_again_when_its_provider_is_back() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    let [old, recent] = [[1; 3000], [2; 3000]].map(|body| {
        let id = ann.queue(&ben.address, &body, SendOptions::default());
        ann.pass(200);
        id
    });
    list_provider(&mut ann, false);
    assert!(ann.pass(100).is_empty());
    assert_eq!([old, recent].map(|id| ann.entry(id).state), [Delivery::Sent, Delivery::Queued]);

    list_provider(&mut ann, true);
    assert_eq!(ben.file(&arrive(&ann.pass(400), EPOCH)).messages, 1);
    assert_eq!(
        (ben.read().unwrap().body, ann.entry(recent).state),
        (vec![2; 3000], Delivery::Sent)
    );
    assert!(ann.message_store.transfers.ids().is_empty());
}

#[test]
fn mail_that_the_next_topology_casts_doubt_on_is_kept_until_that_topology_applies() {
    let mut ann = User::new(1);
    let id = ann.queue(&keys(2).address, b"hello", SendOptions::default());
    ann.pass(250);
    let listed = ann.topologies.clone();
    list_provider(&mut ann, false);
    let revised = Topology::clone(&ann.topologies[1]).with_revision(Revision::Revised);
    let unlisted = std::mem::replace(&mut ann.topologies, listed.clone());
    ann.topologies[1] = revised.into();
    ann.pass(100);
    assert_eq!(ann.entry(id).state, Delivery::Queued);

    ann.topologies = unlisted;
    ann.pass(1);
    ann.topologies = listed;
    assert!(!ann.pass(20).is_empty());
}

#[test]
fn spares_that_are_held_for_one_provider_do_not_keep_those_for_another_back() {
    // A message that has left lately starts again, and an older one only keeps its spares.
    for wait in [30, NOTICE.as_secs()] {
        let mut ann = User::new(1);
        ann.queue(&keys(2).address, &[0; 100_000], SendOptions::default());
        ann.pass(20);
        ann.turns_per_second = 0;
        ann.pass(wait);
        list_provider(&mut ann, false);
        ann.turns_per_second = usize::MAX;
        let other = ann.queue(&keys(3).address, b"hello", SendOptions::default());
        ann.pass(20);
        assert!(ann.pass(30).iter().any(|fragment| fragment.id == other), "after {wait} s");
    }
}

#[test]
fn a_message_that_left_in_vain_is_given_up_at_its_time_limit_or_after_a_week() {
    let mut ann = User::new(1);
    let options = SendOptions::default();
    let ids = [options.time_limit(100 * SECOND), options]
        .map(|options| ann.queue(&keys(2).address, b"hello", options));
    ann.pass(20);
    assert_eq!(ids.map(|id| ann.entry(id).state), [Delivery::Sent; 2]);
    list_provider(&mut ann, false);
    ann.pass(1);
    for state in [Delivery::Queued, Delivery::GivenUp] {
        ann.elapsed += 4 * 86_400 * SECOND;
        ann.pass(1);
        assert_eq!(ids.map(|id| ann.entry(id).state), [Delivery::GivenUp, state]);
    }
}

#[test]
fn each_block_carries_a_reply_however_far_apart_they_are() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 3));
    let handle = blocks(&ben.read().unwrap());
    for _ in 0..3 {
        ben.message_store.reply(&handle, b"yes", ben.date()).unwrap();
        assert_eq!(ben.pass(60).len(), 1);
    }
}

#[test]
fn a_reply_whose_blocks_expire_is_given_up() {
    let mut ann = User::new(1);
    let mut ben = User::new(2);
    ben.file(&ann.write_anonymously(&ben.address, 2));
    let handle = blocks(&ben.read().unwrap());
    let id = ben.message_store.reply(&handle, b"late", ben.date()).unwrap();
    ben.turns_per_second = 0;
    ben.pass(60);
    ben.sleep_until(EPOCH.plus(3));
    ben.pass(1);
    let transfers = &ben.message_store.transfers;
    assert_eq!((transfers.ids(), transfers.expired_replies), (vec![], 1));
    assert_eq!(ben.entry(id).state, Delivery::GivenUp);
}

#[test]
fn a_client_that_runs_only_briefly_gets_done_with_its_mail() {
    let mut ann = User::new(1);
    ann.queue(&keys(2).address, b"hello", SendOptions::default());
    ann.pass(10);
    ann.elapsed += 86_400 * SECOND;
    ann.restart();
    assert!(!ann.pass(10).is_empty() && ann.message_store.transfers.ids().is_empty());
}
