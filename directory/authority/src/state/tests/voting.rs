//! A seeded simulation of the voting, with lost and late messages, restarts and a liar.
//!
//! The liar is two honest programs with one key and different configs, and the simulation picks
//! which of them each other authority hears. It also adds the liar's
//! signature to every document that anybody has signed.

use anyhow::{Context, bail};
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
    config: AuthorityConfig,
    core: AuthorityCore,
    _dir: TempDir,
}

/// What becomes of every attempt to fetch one message or document in a round.
#[derive(Clone, Copy)]
enum Fate {
    Lost,
    /// The instance at this place answers.
    From(usize),
    /// It answers with its message of the round before.
    Late(usize),
}

struct Simulation {
    faults: Faults,
    quorum: Quorum,
    instances: Vec<Instance>,
    rng: Xoshiro256PlusPlus,
    /// By the place of the instance that asks, and the URL.
    fates: HashMap<(usize, String), Fate>,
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
            let config = config(dir.path(), &lines, nodes);
            Instance { index, is_liar, core: started_core(&config, now(0)), config, _dir: dir }
        };
        let first_honest = usize::from(faults.has_liar || faults.has_dead);
        let honest = (first_honest..faults.authorities).map(|index| start(index, false, &NODES));
        let mut instances = Vec::from_iter(honest);
        if faults.has_liar {
            instances.push(start(0, true, &[0, 12, 13, INTRUDER]));
            instances.push(start(0, true, &[0, 12, 14, INTRUDER]));
        }
        let quorum = instances[0].core.state().archive.quorum().clone();
        Self {
            faults,
            quorum,
            instances,
            rng: Xoshiro256PlusPlus::seed_from_u64(seed),
            fates: HashMap::new(),
            signed: Vec::new(),
        }
    }

    fn run(faults: Faults, seed: u64) -> Self {
        let mut simulation = Self::new(faults, seed);
        for place in 0..simulation.instances.len() {
            simulation.post_descriptors(place, START - 10);
        }
        simulation.run_until(now(START - 1), now(START - 1));
        for round in 0..10 {
            let seconds = START + round * ROUND_SECONDS;
            let last_second = seconds + ROUND_SECONDS - 1;
            simulation.run_until(now(seconds), now(last_second));
            simulation.collect_signatures(now(last_second));
            simulation.restart_some(last_second);
        }
        simulation
    }

    /// Nodes tell the authorities different things, so that the liar's vote breaks ties.
    fn post_descriptors(&mut self, place: usize, seconds: u64) {
        let core = &mut self.instances[place].core;
        for node in NODES.into_iter().chain([INTRUDER]) {
            let mut descriptor = descriptor(node, core.state().archive.key(), time(seconds, 0));
            if node > STEADY && self.rng.random_bool(0.3) {
                descriptor.health.as_mut().unwrap().self_test = SelfTest::Failed;
            }
            post(core, node, &descriptor, now(seconds));
        }
    }

    fn restart_some(&mut self, seconds: u64) {
        for place in 0..self.instances.len() {
            let instance = &mut self.instances[place];
            if !instance.is_liar && self.rng.random_bool(self.faults.restarts) {
                instance.core = started_core(&instance.config, now(seconds));
                self.post_descriptors(place, seconds);
            }
        }
    }

    /// Polls every core at `now`, and at each time-out up to `end`.
    fn run_until(&mut self, mut now: Now, end: Now) {
        self.fates.clear();
        while now.moment <= end.moment {
            for place in 0..self.instances.len() {
                while let Some(AuthorityAction::Request(id, request)) =
                    self.instances[place].core.poll_action(now)
                {
                    let response = self.deliver(place, &request, now);
                    self.instances[place].core.handle_response(id, response, now);
                }
            }
            let timeouts = self.instances.iter().filter_map(|i| i.core.poll_timeout());
            now = now.plus(timeouts.min().unwrap().since(now.moment));
        }
    }

    fn deliver(&mut self, place: usize, request: &Request, now: Now) -> Result<Response> {
        let (host, path) = request.url.host_and_path();
        let index = host.rsplit_once(':').unwrap().1.parse::<usize>()? - 1;
        let fresh = self.draw_fate(place, index);
        match *self.fates.entry((place, request.url.to_string())).or_insert(fresh) {
            Fate::Lost => bail!("it is lost"),
            Fate::From(from) => Ok(self.instances[from].core.handle_request(request, now)),
            Fate::Late(from) => {
                let (number, step) = Step::from_path(path).context("it is too late")?;
                Ok(get(&mut self.instances[from].core, &step.path(number - 1), now))
            }
        }
    }

    /// For a request of the instance at `place`, to the authority with this `index` in the quorum.
    fn draw_fate(&mut self, place: usize, index: usize) -> Fate {
        let Some(first) = self.instances.iter().position(|i| i.index == index) else {
            return Fate::Lost;
        };
        let (from, loss) = match (self.instances[first].is_liar, self.instances[place].is_liar) {
            (true, _) => (first + self.rng.random_range(0..2), 0.3),
            (false, true) => (first, 0.0),
            (false, false) => (first, self.faults.loss),
        };
        match (self.rng.random_bool(loss), self.rng.random()) {
            (false, _) => Fate::From(from),
            (true, true) => Fate::Late(from),
            (true, false) => Fate::Lost,
        }
    }

    fn collect_signatures(&mut self, now: Now) {
        let path = Step::Signatures.path(Rounds::new(EpochLength::DEFAULT).after(now.wall) - 1);
        for instance in &mut self.instances {
            let bundle = get(&mut instance.core, &path, now).file().unwrap().unwrap();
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
            [FIRST, FIRST.plus(1)]
                .iter()
                .all(|&epoch| i.core.state().archive.in_force(epoch).is_some())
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
        let problems = simulation.instances[0].core.state().peer_problems.values();
        caught += problems.filter(|problem| problem.contains("two different votes")).count();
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
