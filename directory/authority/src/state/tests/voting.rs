//! A seeded simulation of the voting, with lost and late messages, restarts and a liar.
//!
//! The liar is two honest programs with one key and different configs, and the simulation picks
//! which of them each other authority hears. It also adds the liar's
//! signature to every document that anybody has signed.

use loopmix_protocol::{Quorum, SignedTopology, split_bundle};
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use super::*;
use crate::schedule::Rounds;

const NODES: [u8; 5] = [0, 11, 12, 13, 14];

/// The honest authorities always hear this node. The others reach each of them only at times.
const STEADY: u8 = 11;

/// Only the liar admits this one.
const INTRUDER: u8 = 15;

const FIRST_SEED: u8 = 200;

/// Three rounds before the second epoch's revision is due.
const START: u64 = 1120;
const ROUND_SECONDS: u64 = 8;

#[derive(Clone, Copy)]
struct Faults {
    authorities: usize,
    /// The chance that a message between honest authorities is lost, or is an earlier round's.
    loss: f64,
    /// The chance that an honest authority restarts after a round.
    restarts: f64,
    has_liar: bool,
    has_dead: bool,
}

const NO_FAULTS: Faults =
    Faults { authorities: 3, loss: 0.0, restarts: 0.0, has_liar: false, has_dead: false };

struct Instance {
    index: usize,
    is_liar: bool,
    state: AuthorityState,
    started: u64,
    _dir: TempDir,
}

struct Simulation {
    faults: Faults,
    quorum: Quorum,
    instances: Vec<Instance>,
    rng: Xoshiro256PlusPlus,
    /// Every document that has been signed, with all the signatures that exist for it.
    signed: Vec<SignedTopology>,
}

impl Simulation {
    fn new(faults: Faults, seed: u64) -> Self {
        let key = |index| identity(FIRST_SEED + index as u8).id();
        let entry = |index| {
            format!("{{ url = 'http://192.0.2.1:{}', key = '{}' }},", index + 1, key(index))
        };
        let entries: String = (0..faults.authorities).map(entry).collect();
        let lines = format!("epochs_ahead = 1\nauthorities = [{entries}]");
        let start = |index: usize, is_liar, nodes: &[u8]| {
            let dir = folder(FIRST_SEED + index as u8);
            let state =
                AuthorityState::open(config(dir.path(), &lines, nodes), WallClock::default());
            Instance { index, is_liar, state: state.unwrap(), started: 0, _dir: dir }
        };
        let first_honest = usize::from(faults.has_liar || faults.has_dead);
        let honest = (first_honest..faults.authorities).map(|index| start(index, false, &NODES));
        let mut instances = Vec::from_iter(honest);
        if faults.has_liar {
            instances.push(start(0, true, &[0, 12, 13, INTRUDER]));
            instances.push(start(0, true, &[0, 12, 14, INTRUDER]));
        }
        let quorum = instances[0].state.archive.quorum().clone();
        Self {
            faults,
            quorum,
            instances,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            signed: Vec::new(),
        }
    }

    fn run(faults: Faults, seed: u64) -> Self {
        let mut simulation = Self::new(faults, seed);
        simulation.post_descriptors(START - 10, true);
        for round in 0..10 {
            let seconds = START + round * ROUND_SECONDS;
            simulation.round(seconds);
            simulation.restart_some(seconds);
        }
        simulation
    }

    /// Nodes tell the authorities different things, so that the liar's vote breaks ties.
    fn post_descriptors(&mut self, seconds: u64, to_all: bool) {
        for instance in self.instances.iter_mut().filter(|i| to_all || i.started == seconds) {
            let time = time(seconds, instance.started);
            for node in NODES.into_iter().chain([INTRUDER]) {
                let mut descriptor = descriptor(node, instance.state.archive.key(), time);
                if node > STEADY && self.rng.random_bool(0.3) {
                    descriptor.health.as_mut().unwrap().self_test = SelfTest::Failed;
                }
                let _ = instance.state.take_descriptor(&descriptor.sign(&identity(node)), time);
            }
        }
    }

    fn restart_some(&mut self, seconds: u64) {
        for instance in self.instances.iter_mut().filter(|instance| !instance.is_liar) {
            if self.rng.random_bool(self.faults.restarts) {
                let config = instance.state.config.clone();
                instance.state = AuthorityState::open(config, WallClock::default()).unwrap();
                instance.started = seconds;
            }
        }
        self.post_descriptors(seconds, false);
    }

    /// The instances that the one at `place` hears in one step, and whether each is a round late.
    fn heard_by(&mut self, place: usize) -> Vec<(usize, bool)> {
        let twin = self.instances.len() - 1 - self.rng.random_range(0..2);
        let mut heard = Vec::new();
        for (from, sender) in self.instances.iter().enumerate() {
            let loss = match (sender.is_liar, self.instances[place].is_liar) {
                (true, _) if from != twin => 1.0,
                (true, _) => 0.3,
                (false, true) => 0.0,
                (false, false) => self.faults.loss,
            };
            let is_lost = self.rng.random_bool(loss);
            if sender.index != self.instances[place].index && (!is_lost || self.rng.random()) {
                heard.push((from, is_lost));
            }
        }
        heard
    }

    /// What the instance at `place` fetches in one step, each with its sender's place in the quorum.
    fn fetch(&mut self, place: usize, number: u64, step: Step) -> Vec<(usize, Vec<u8>)> {
        let heard = self.heard_by(place);
        let message = |(from, is_late): (usize, bool)| {
            let sender: &Instance = &self.instances[from];
            let message = sender.state.messages.get(&(number - u64::from(is_late), step))?;
            Some((sender.index, message.to_vec()))
        };
        Vec::from_iter(heard.into_iter().filter_map(message))
    }

    /// The steps that the signer's thread takes.
    fn round(&mut self, seconds: u64) {
        let start = time(seconds, 0).wall;
        let number = Rounds::new(EpochLength::DEFAULT).after(start);
        let open = |(place, instance): (usize, &mut Instance)| {
            let (round, due) =
                instance.state.open_round(number, time(seconds, instance.started))?;
            Some((place, round, due))
        };
        let mut rounds = Vec::from_iter(self.instances.iter_mut().enumerate().filter_map(open));
        for (place, round, _) in &mut rounds {
            for (peer, vote) in self.fetch(*place, number, Step::Vote) {
                let _ = round.take_vote(peer, &vote);
            }
            self.instances[*place].state.post(number, Step::Relay, round.relay());
        }
        for (place, round, due) in &mut rounds {
            for (peer, bundle) in self.fetch(*place, number, Step::Relay) {
                let _ = round.take_relay(peer, &bundle);
            }
            let mut missed = Vec::new();
            for (from, _) in self.heard_by(*place).into_iter().filter(|(_, is_late)| !is_late) {
                let archive = &self.instances[from].state.archive;
                missed.extend(due.iter().filter_map(|&id| archive.file(id)).map(Vec::from));
            }
            self.instances[*place].state.sign_outcomes(round, number, start, &missed);
            self.collect_signatures(*place, number);
        }
        for (place, round, due) in &rounds {
            let bundles = self.fetch(*place, number, Step::Signatures);
            let instance = &mut self.instances[*place];
            instance.state.close_round(
                round,
                due,
                &bundles,
                Vec::new(),
                time(seconds, instance.started),
            );
        }
    }

    fn collect_signatures(&mut self, place: usize, number: u64) {
        let bundle = self.instances[place].state.messages[&(number, Step::Signatures)].clone();
        for document in split_bundle(&bundle) {
            let (_, mut new) = SignedTopology::read(document, |_| true).unwrap();
            if self.faults.has_liar {
                new.sign(&identity(FIRST_SEED));
            }
            if !self.signed.iter_mut().any(|known| known.merge(&new)) {
                self.signed.push(new);
            }
        }
    }

    fn valid(&self, id: DocumentId) -> Vec<Vec<u8>> {
        let valid = self.signed.iter().filter(|signed| signed.is_valid_for(&self.quorum));
        valid
            .map(SignedTopology::topology)
            .filter(|topology| topology.id() == id)
            .map(numbers)
            .collect()
    }

    /// The most valid documents that any epoch and revision has.
    fn most_valid(&self) -> usize {
        DocumentId::all(FIRST, FIRST.plus(2)).map(|id| self.valid(id).len()).max().unwrap()
    }

    /// Whether every honest authority serves a document for each of the two epochs.
    fn serves(&self) -> bool {
        let mut honest = self.instances.iter().filter(|instance| !instance.is_liar);
        honest.all(|i| {
            [FIRST, FIRST.plus(1)].iter().all(|&epoch| i.state.archive.in_force(epoch).is_some())
        })
    }
}

/// `LOOPMIX_VOTING_SEEDS` asks for a longer run.
fn runs(faults: Faults) -> impl Iterator<Item = (u64, Simulation)> {
    let seeds = std::env::var("LOOPMIX_VOTING_SEEDS").map_or(20, |count| count.parse().unwrap());
    (0..seeds).map(move |seed| (seed, Simulation::run(faults, seed)))
}

#[test]
fn lost_and_late_messages_and_restarts_never_yield_two_valid_documents() {
    for loss in [0.2, 0.6] {
        let mut served = Vec::new();
        for (seed, simulation) in runs(Faults { loss, restarts: 0.05, ..NO_FAULTS }) {
            assert!(simulation.most_valid() <= 1, "seed {seed}");
            served.push(simulation.serves());
        }
        let count = served.iter().filter(|&&serves| serves).count();
        println!("with a loss of {loss}, all served in {count} of {} runs", served.len());
        assert!(2 * count > served.len());
    }
}

#[test]
fn two_of_three_go_on_without_the_third() {
    for (seed, simulation) in runs(Faults { has_dead: true, ..NO_FAULTS }) {
        assert!(simulation.serves() && simulation.valid(revised(1)).len() == 1, "seed {seed}");
    }
}

#[test]
fn one_liar_of_three_cannot_stop_the_network_admit_a_node_remove_one_or_split_the_members() {
    let mut caught = 0;
    for (seed, simulation) in runs(Faults { has_liar: true, ..NO_FAULTS }) {
        assert!(simulation.serves() && simulation.most_valid() == 1, "seed {seed}");
        for listed in [early(0), early(1), revised(1)].map(|id| simulation.valid(id).concat()) {
            assert!(
                listed.contains(&STEADY) && !listed.contains(&INTRUDER),
                "seed {seed}: {listed:?}"
            );
        }
        caught += simulation.instances[0].state.peer_problems.len();
    }
    assert!(caught > 0);
}

#[test]
fn with_a_liar_and_lost_messages_together_three_of_four_are_safe_and_two_of_three_are_not() {
    let faults = Faults { has_liar: true, loss: 0.6, ..NO_FAULTS };
    assert!(runs(faults).any(|(_, simulation)| simulation.most_valid() > 1));
    for (seed, simulation) in runs(Faults { authorities: 4, ..faults }) {
        assert!(simulation.most_valid() <= 1, "seed {seed}");
    }
}
