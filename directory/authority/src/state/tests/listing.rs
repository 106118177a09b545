//! Which descriptors one authority accepts, whom it lists, and when.

use loopmix_protocol::link::SenderId;
use loopmix_protocol::{Acceptance, Candidates, DocumentError};

use super::*;
use crate::descriptor_table::Refusal;

const AUTHORITY: u8 = 200;
const EPOCH: u64 = 1200;

type Change = Box<dyn Fn(&mut Descriptor)>;

struct Harness {
    state: AuthorityState,
    dir: TempDir,
    seconds: u64,
    started: u64,
    /// How each node's descriptor differs from a healthy one.
    changes: BTreeMap<u8, Change>,
}

fn open(config: AuthorityConfig) -> AuthorityState {
    let (folder, stored) = StateFolder::open(config.state_dir()).unwrap();
    AuthorityState::new(config, stored, Box::new(folder), &mut rng()).unwrap()
}

impl Harness {
    fn new(nodes: &[u8]) -> Self {
        let dir = folder(AUTHORITY);
        let state = open(config(dir.path(), "", nodes));
        Self { state, dir, seconds: 0, started: 0, changes: BTreeMap::new() }
    }

    /// With all documents signed, a minute into the first epoch.
    fn running(nodes: &[u8]) -> Self {
        let mut harness = Self::new(nodes);
        harness.until(60, nodes);
        harness
    }

    fn restart(&mut self) {
        self.state = open(self.state.config.clone());
        self.started = self.seconds;
    }

    fn reload(&mut self, lines: &str, nodes: &[u8]) {
        self.state.reload(config(self.dir.path(), lines, nodes)).unwrap();
    }

    fn time(&self) -> Time {
        time(self.seconds, self.started)
    }

    fn change(&mut self, node: u8, change: impl Fn(&mut Descriptor) + 'static) {
        self.changes.insert(node, Box::new(change));
    }

    fn change_health(&mut self, node: u8, change: impl Fn(&mut Health) + 'static) {
        self.change(node, move |descriptor| change(descriptor.health.as_mut().unwrap()));
    }

    fn report(&mut self, reporters: &[u8], subject: u8) {
        let subject = SenderId::of(&identity(subject).id());
        for &reporter in reporters {
            self.change_health(reporter, move |health| health.failing = [subject].into());
        }
    }

    fn descriptor(&self, node: u8) -> Descriptor {
        let mut descriptor = descriptor(node, self.state.archive.key(), self.time());
        self.changes.get(&node).inspect(|change| change(&mut descriptor));
        descriptor
    }

    fn post(&mut self, node: u8) -> Result<Acceptance, Refusal> {
        self.state.take_descriptor(&self.descriptor(node).sign(&identity(node)), self.time())
    }

    /// Moves to `seconds`, with `nodes` posting all the while.
    fn until(&mut self, seconds: u64, nodes: &[u8]) {
        while self.seconds < seconds {
            self.seconds = seconds.min((self.seconds / 30 + 1) * 30);
            nodes.iter().for_each(|&node| drop(self.post(node)));
            self.state.sign_alone(self.time());
        }
    }

    fn listed(&self, id: DocumentId) -> Vec<u8> {
        self.state.archive.topology(id).map(numbers).unwrap_or_default()
    }

    fn status(&mut self) -> AuthorityStatus {
        self.state.status(self.time())
    }

    fn candidates(&self, ahead: u32) -> Vec<String> {
        let list = self.state.probation.document().unwrap();
        let list = Candidates::verify(&list, &[self.state.archive.key()]).unwrap();
        list.nodes
            .get(&FIRST.plus(ahead))
            .into_iter()
            .flatten()
            .map(|node| node.name.clone())
            .collect()
    }
}

#[test]
fn a_complete_network_is_published_at_once() {
    let mut harness = Harness::new(&[0, 11, 12]);
    harness.until(1, &[12]);
    assert!(
        harness.status().problem.unwrap().ends_with("no node of the provider layer is posting")
    );
    harness.until(2, &[0, 11]);
    assert_eq!([harness.listed(early(0)), harness.listed(early(3))], [[0, 11, 12]; 2]);
}

#[test]
fn an_incomplete_network_starts_within_seconds_and_later_epochs_wait_for_the_rest() {
    let mut harness = Harness::new(&[0, 11, 12]);
    harness.until(1, &[0, 11]);
    assert_eq!(harness.listed(early(0)), [0; 0]);
    harness.until(4, &[0, 11]);
    assert_eq!([harness.listed(early(0)), harness.listed(early(1))], [vec![0, 11], vec![]]);
    harness.until(121, &[0, 11]);
    assert_eq!(harness.listed(early(1)), [0, 11]);
}

#[test]
fn a_new_network_waits_for_self_tests_and_lists_no_node_that_cannot_serve() {
    let nodes = [0, 11, 12, 13, 14, 15, 16, 17];
    let mut harness = Harness::new(&nodes);
    harness.change_health(11, |health| health.self_test = SelfTest::Pending);
    harness.change_health(12, |health| health.self_test = SelfTest::Pending);
    harness.change_health(13, |health| health.fault = Some("its disk\u{1b} is full".into()));
    harness.change_health(14, |health| health.is_provider = true);
    harness.change_health(15, |health| health.geometry = Geometry::new(6, 1024).unwrap());
    harness.until(1, &nodes);
    harness.until(15, &nodes);
    assert_eq!((harness.listed(early(0)), harness.candidates(0).len()), (vec![], 6));

    harness.changes.remove(&11);
    harness.change_health(12, |health| health.self_test = SelfTest::Failed);
    harness.until(16, &nodes);
    harness.until(17, &nodes);
    assert_eq!(harness.listed(early(0)), [0, 11, 16, 17]);
    let health = harness.status().health;
    let states = ["11", "12", "13", "14", "15"].map(|name| health[name].state.as_str());
    assert_eq!(states, ["fit", "unreachable", "faulty", "incompatible", "incompatible"]);
    harness.seconds += 1;
    assert_eq!(harness.post(13).unwrap().unfit.unwrap(), r"it reports that its disk\u001b is full");
    assert!(harness.post(14).unwrap_err().to_string().contains("`role`"));
    assert!(harness.post(15).unwrap_err().to_string().contains("`header_hops = 5`"));
}

#[test]
fn the_next_epoch_follows_a_node_that_joins_leaves_moves_or_has_new_keys() {
    let mut harness = Harness::running(&[0, 11, 12, 13, 14, 15]);
    let new_keys = keys(2);
    harness.reload("parameters.mean_delay = '40ms'", &[0, 11, 12, 13, 15, 16]);
    harness.change(11, |descriptor| descriptor.address.set_port(9));
    harness.change(12, move |descriptor| descriptor.keys.values_mut().for_each(|k| *k = new_keys));
    let posting = [0, 11, 12, 13, 14, 16];
    harness.until(EPOCH - 61, &posting);
    assert_eq!(harness.listed(revised(1)), [0; 0]);
    let mut candidates = harness.candidates(0);
    candidates.sort();
    assert_eq!(candidates, ["11", "16"]);

    harness.until(EPOCH - 60, &posting);
    assert_eq!(harness.listed(revised(1)), [0, 11, 12, 13, 16]);
    assert_eq!(harness.listed(early(1)), [0, 11, 12, 13, 14, 15]);
    let topology = harness.state.archive.topology(revised(1)).unwrap();
    let entry = |node| topology.node(&identity(node).id()).unwrap();
    assert_eq!((entry(11).address.port(), entry(12).keys), (9, new_keys));
    assert_eq!(topology.parameters().mean_delay, Duration::from_millis(50));
}

#[test]
fn a_provider_that_is_down_for_a_while_stays_in_the_early_documents() {
    let mut harness = Harness::running(&[0, 1, 11, 12]);
    harness.until(EPOCH + 30, &[0, 11]);
    assert_eq!(
        [harness.listed(revised(1)), harness.listed(early(4))],
        [vec![0, 11], vec![0, 1, 11]]
    );
    harness.until(2 * EPOCH, &[0, 1, 11]);
    assert_eq!(harness.listed(revised(2)), [0, 1, 11]);
    harness.until(6 * EPOCH, &[0, 11]);
    assert_eq!(harness.listed(early(9)), [0, 11]);
}

#[test]
fn it_takes_most_of_the_other_layers_to_remove_a_node_and_it_returns_when_they_clear_it() {
    let nodes = [0, 1, 11, 12, 13, 21, 22];
    let mut harness = Harness::running(&nodes);
    // Half of the reporters lie, the rest of its own layer does too, and an honest one is cut off.
    harness.report(&[0, 21, 12, 13], 11);
    harness.until(EPOCH - 200, &nodes);
    harness.until(EPOCH, &nodes[..6]);
    assert_eq!(harness.listed(revised(1)), nodes[..6]);

    harness.until(2 * EPOCH, &nodes);
    harness.report(&[1], 11);
    harness.until(3 * EPOCH + 30, &nodes);
    assert_eq!(harness.listed(revised(3)), [0, 1, 12, 13, 21, 22]);
    assert_eq!(harness.candidates(3), ["11"]);
    harness.seconds += 1;
    assert!(harness.post(11).unwrap().unfit.unwrap().starts_with("3 of the 4 nodes"));

    harness.changes.clear();
    harness.until(4 * EPOCH, &nodes);
    assert_eq!(harness.listed(revised(4)), nodes);
}

#[test]
fn a_listed_node_that_has_lost_its_keys_is_probed_with_new_ones_once_its_loops_fail() {
    let nodes = [0, 11, 12];
    let mut harness = Harness::running(&nodes);
    let new_keys = keys(2);
    harness.change(11, move |descriptor| descriptor.keys.extend([(FIRST, new_keys)]));
    harness.until(90, &nodes);
    assert_eq!(harness.candidates(0), [""; 0]);
    harness.report(&[0], 11);
    harness.until(150, &nodes);
    harness.changes.remove(&0);
    harness.until(EPOCH - 30, &nodes);
    assert_eq!(
        (harness.candidates(0), harness.listed(revised(1))),
        (vec!["11".into()], nodes.into())
    );
}

#[test]
fn the_neighbours_of_a_first_release_node_can_leave_by_revision_but_not_join_or_move() {
    let mut harness = Harness::new(&[0, 11, 12, 13, 14, 21, 31]);
    harness.change(0, |descriptor| descriptor.health = None);
    harness.change_health(11, |health| health.self_test = SelfTest::Pending);
    harness.until(10, &[0, 11, 12, 13, 14, 21, 31]);
    assert_eq!(harness.listed(early(0)), [0, 11, 12, 13, 14, 21, 31]);

    let nodes = [0, 11, 12, 13, 15, 21, 22, 31];
    harness.reload("", &nodes);
    harness.change(13, |descriptor| descriptor.address.set_port(9));
    harness.until(EPOCH, &nodes);
    assert_eq!(harness.listed(revised(1)), [0, 11, 12, 21, 22, 31]);
    assert_eq!(harness.listed(early(4)), nodes);
}

#[test]
fn beside_a_first_release_node_a_reboot_costs_only_the_rest_of_the_epoch() {
    let nodes = [0, 11, 12, 21, 31];
    let mut harness = Harness::new(&nodes);
    harness.change(21, |descriptor| descriptor.health = None);
    harness.until(60, &nodes);
    let new_keys = keys(2);
    harness.change(11, move |descriptor| descriptor.keys.extend([(FIRST, new_keys)]));
    harness.report(&[0, 31], 11);
    harness.until(EPOCH + 30, &nodes);
    assert_eq!([harness.listed(revised(1)), harness.listed(early(4))], [nodes; 2]);
    harness.until(EPOCH + 90, &nodes);
    assert_eq!(harness.status().health["11"].state, "loses_loops");
}

#[test]
fn nobody_can_pose_as_a_first_release_node_once_those_are_ruled_out() {
    let mut harness = Harness::new(&[0, 11]);
    harness.reload("parameters.min_link_version = 2", &[0, 11]);
    harness.change(11, |descriptor| descriptor.health = None);
    assert!(harness.post(11).unwrap_err().to_string().contains("upgrade loopmix"));
}

#[test]
fn nodes_that_keep_turning_up_do_not_hold_up_a_running_network() {
    let mut harness = Harness::running(&[0, 11]);
    harness.until(4 * EPOCH - 100, &[0]);
    let latecomers = 12..=19;
    harness.reload("", &Vec::from_iter([0, 11].into_iter().chain(latecomers.clone())));
    for node in latecomers {
        harness.change_health(node, |health| health.self_test = SelfTest::Pending);
        harness.until(harness.seconds + 10, &[0, node]);
    }
    assert!(harness.listed(early(4)).contains(&12));
}

#[test]
fn failing_never_takes_more_than_half_of_a_layer_even_across_a_restart() {
    let nodes = [0, 11, 12, 13, 14, 15, 16];
    let mut harness = Harness::running(&nodes);
    harness.until(EPOCH, &[0, 14, 15, 16]);
    assert_eq!(
        (harness.listed(revised(1)), harness.status().alarms.len()),
        (vec![0, 14, 15, 16], 0)
    );

    harness.report(&[0], 14);
    harness.until(2 * EPOCH - 70, &[0, 14, 15, 16]);
    assert_eq!(harness.status().alarms, ["layer_cut_off"]);
    harness.restart();
    harness.until(2 * EPOCH - 30, &[0, 16]);
    assert_eq!(harness.listed(revised(2)), [0; 0], "it has not listened for long enough");
    harness.until(2 * EPOCH, &[0, 16]);
    assert_eq!(harness.listed(revised(2)), nodes);

    // By now the silent ones have no keys, and still make up half of the layer.
    harness.until(5 * EPOCH, &[0, 16]);
    assert_eq!(harness.listed(early(5)).len(), 1 + 3);
    assert!(harness.status().problem.is_none_or(|why| why.contains("more than half of layer 1")));
    harness.reload("", &[0, 16]);
    harness.until(5 * EPOCH + 30, &[0, 16]);
    assert_eq!(harness.listed(early(8)), [0, 16]);
}

#[test]
fn an_early_document_that_would_lack_a_layer_is_held_back_until_the_last_moment() {
    let mut harness = Harness::running(&[0, 11]);
    harness.until(4 * EPOCH - 91, &[0]);
    assert_eq!(harness.listed(early(4)), [0; 0]);
    harness.until(4 * EPOCH - 90, &[0]);
    assert_eq!([harness.listed(early(4)), harness.listed(early(5))], [vec![0, 11], vec![]]);
}

fn large_network() -> (Harness, Vec<u8>) {
    let nodes = Vec::from_iter(0..=104);
    let mut harness = Harness::new(&nodes);
    for &node in &nodes {
        harness.change_health(node, |health| health.geometry = Geometry::new(12, 1024).unwrap());
    }
    harness.until(60, &nodes);
    (harness, nodes)
}

#[test]
fn a_large_network_keeps_its_early_document_if_the_authority_restarts_during_the_posts() {
    let (mut harness, nodes) = large_network();
    harness.seconds = EPOCH - 190;
    harness.restart();
    harness.until(EPOCH + 120, &nodes[2..]);
    assert_eq!([harness.listed(revised(1)), harness.listed(early(4))], [[0; 0]; 2]);
}

#[test]
fn in_a_large_network_a_fit_node_posts_once_an_epoch_and_one_that_does_not_is_left_out() {
    let (mut harness, nodes) = large_network();
    let mut turns = BTreeMap::from_iter(nodes.iter().map(|&node| (node, 61)));
    let mut posts = 0;
    while harness.seconds < 2 * EPOCH {
        harness.seconds += 1;
        for (&node, turn) in &mut turns {
            if *turn == harness.seconds && (node != 55 || *turn < EPOCH) {
                *turn += harness.post(node).unwrap().next_post.unwrap().as_secs();
                posts += 1;
            }
        }
        harness.state.sign_alone(harness.time());
    }
    assert_eq!(posts, 3 * nodes.len() - 1);
    assert_eq!(
        [harness.listed(revised(1)), harness.listed(early(4))],
        [nodes.clone(), nodes.clone()]
    );
    assert_eq!(harness.listed(revised(2)), [&nodes[..55], &nodes[56..]].concat());
}

#[test]
fn a_descriptor_is_refused_with_its_cause() {
    let mut harness = Harness::new(&[0, 11]);
    let old = harness.descriptor(11).sign(&identity(11));
    let post = |harness: &mut Harness, document: &[u8]| {
        harness.state.take_descriptor(document, harness.time()).err()
    };
    assert_eq!(post(&mut harness, &old), None);
    assert_eq!(post(&mut harness, &old), Some(Refusal::Replayed));
    assert_eq!(post(&mut harness, &old[..500]), Some(Refusal::Document(DocumentError::Truncated)));
    harness.seconds = 41;
    assert_eq!(post(&mut harness, &old), Some(Refusal::Clock));

    assert_eq!(harness.post(12), Err(Refusal::NotAdmitted(identity(12).id())));
    harness.change(11, |descriptor| descriptor.epoch = 60.try_into().unwrap());
    assert_eq!(harness.post(11), Err(Refusal::OtherEpochLength(1200)));
    let key = identity(AUTHORITY).id();
    harness.change(11, |descriptor| descriptor.authority = NodeId([8; 32]));
    assert_eq!(harness.post(11), Err(Refusal::OtherAuthority(key)));
    harness.change(11, move |descriptor| {
        descriptor.authority = NodeId([8; 32]);
        descriptor.other_authority_key = Some(key);
    });
    harness.post(11).unwrap();
}

#[test]
fn nothing_is_signed_by_a_clock_that_has_jumped() {
    let mut harness = Harness::running(&[0, 11]);
    let time = harness.time();
    harness.state.sign_alone(Time { wall: time.wall + Duration::from_secs(4 * EPOCH), ..time });
    assert_eq!(harness.state.archive.latest(FIRST).unwrap().id(), early(3));
}

#[test]
fn a_node_too_old_for_the_format_is_told_so_and_listed_only_as_a_last_resort() {
    let nodes = [0, 11, 12];
    let mut harness = Harness::running(&nodes);
    let make_old = |descriptor: &mut Descriptor| descriptor.formats = vec!["sphinx".into()];
    harness.change(12, make_old);
    harness.reload("parameters.format = 'kem'", &nodes);
    harness.seconds += 1;
    let refusal = harness.post(12).unwrap_err().to_string();
    assert!(refusal.contains("too old for the `kem` packet format"), "{refusal}");
    harness.until(EPOCH, &nodes);
    assert_eq!([harness.listed(revised(1)), harness.listed(early(4))], [nodes.into(), vec![0, 11]]);

    harness.change(0, make_old);
    harness.until(5 * EPOCH - 91, &nodes);
    assert!(harness.status().problem.unwrap().ends_with("upgrade 0"));
    harness.until(5 * EPOCH - 90, &nodes);
    assert_eq!(harness.listed(early(5)), [0, 11]);
}
