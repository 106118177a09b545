//! What a large network costs a real authority.
//!
//! Each node is played by a thread that posts descriptors when the authority says, and by a real
//! directory that fetches the documents.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread::{scope, sleep};
use std::time::{Duration, Instant, SystemTime};

use loopmix_base::clock::{Stopwatch, WallClock};
use loopmix_base::config::ConfigFile;
use loopmix_crypto::{SecretKey, SecureRng};
use loopmix_directory::{Directory, Network, NetworkSection};
use loopmix_protocol::{
    Acceptance, Descriptor, EpochKeys, Health, Identity, KeyName, Parameters, Revision, SelfTest,
};
use loopmix_testkit::eventually;

use crate::accounting::cpu_time;
use crate::figure::{Figure, Target, sized};
use crate::support::net::Net;

/// The nodes start one after another, since they share one address and so one limit on requests.
const STAGGER: Duration = Duration::from_millis(25);

fn network_of(config: &Path) -> Network {
    #[derive(serde::Deserialize)]
    struct Config {
        network: NetworkSection,
    }
    let file = ConfigFile::read(config).unwrap();
    file.parse::<Config>().unwrap().network.check(&file).unwrap()
}

fn post_until(
    done: &AtomicBool,
    network: &Network,
    identity: &Identity,
    is_provider: bool,
    posts: &AtomicUsize,
) {
    let key = SecretKey::generate(&mut SecureRng::new()).public();
    let authority = &network.authorities[0];
    let url = authority.url.as_ref().unwrap().join("/descriptors");
    while !done.load(Relaxed) {
        let now = SystemTime::now();
        let current = network.epoch.epoch_at(now);
        let epochs = current.through(current.plus(Descriptor::EPOCHS_AHEAD));
        let keys = epochs.map(|epoch| (epoch, EpochKeys::new(key, key))).collect();
        let address = ([127, 0, 0, 1], 9).into();
        let mut descriptor = Descriptor::new(authority.key.0[0], now, network.epoch, address, keys);
        descriptor.in_use = vec![KeyName::of(&EpochKeys::new(key, key))];
        descriptor.health = Some(Health {
            is_provider,
            geometry: network.geometry,
            fault: None,
            self_test: SelfTest::Passed,
            failing: [].into(),
        });
        let answer = network.web.post(&url, &descriptor.sign(identity)).unwrap_or_default();
        posts.fetch_add(1, Relaxed);
        let wait = Acceptance::parse(&answer).next_post.unwrap_or(network.epoch.polling_interval());
        // A node also posts when it brings the next epoch's key into use.
        let skew = Parameters::default().clock_skew.min(network.epoch.get());
        let activation = network.epoch.end_of(network.epoch.epoch_at(now + skew)) - skew;
        let wait = wait.min(
            activation.duration_since(now).unwrap() + STAGGER * u32::from(identity.id().0[0]) / 2,
        );
        let next = Instant::now() + wait;
        while !done.load(Relaxed) && Instant::now() < next {
            sleep(next.saturating_duration_since(Instant::now()).min(Duration::from_secs(1)));
        }
    }
}

#[test]
fn every_node_is_listed_and_gets_each_revision() {
    let count = sized(20, 1000);
    let epoch = sized("4s", "20m");
    let mut net = Net::init(&format!("--mixes-per-layer 1 --providers 1 --epoch {epoch}"));
    let network = network_of(&net.config("provider-1"));
    net.nodes().iter().for_each(|name| drop(net.expel("authority", name)));
    let identities = Vec::from_iter((0..count).map(|_| Identity::generate(&mut SecureRng::new())));
    let entry = |(number, identity): (usize, &Identity)| {
        let role = match number % 4 {
            0 => "'provider'".into(),
            layer => format!("'mix'\nlayer = {layer}"),
        };
        format!("[[node]]\nname = 'node-{number}'\nidentity = '{}'\nrole = {role}\n", identity.id())
    };
    let entries: String = identities.iter().enumerate().map(entry).collect();
    net.edit("authority", "[parameters]", &format!("{entries}[parameters]"));
    net.start("authority");

    let done = AtomicBool::new(false);
    let posts = AtomicUsize::new(0);
    scope(|scope| {
        let _stop = Stop(&done);
        for (number, identity) in identities.iter().enumerate() {
            let (done, network, posts) = (&done, &network, &posts);
            scope.spawn(move || post_until(done, network, identity, number % 4 == 0, posts));
            sleep(STAGGER);
        }
        net.until("authority", "its documents", |s| {
            s["topology_until"].as_u64() > s["epoch"].as_u64()
        });
        let start = |number| {
            sleep(STAGGER);
            let state_dir = net.path(&format!("node-{number}"));
            Directory::start(&network, &state_dir, Stopwatch::start(), &WallClock::default())
                .unwrap()
        };
        let directories = Vec::from_iter((0..count).map(start));
        // Until a new network's first revision, nodes post and ask at every polling interval.
        let first = Revision::Revised.of(network.epoch.epoch_at(SystemTime::now()).plus(1));
        let begun = network.epoch.start_of(first.epoch) + 2 * network.epoch.polling_interval();
        sleep(begun.duration_since(SystemTime::now()).unwrap_or_default());

        let first_posts = posts.load(Relaxed);
        let first_time = cpu_time(net.process("authority"));
        sleep(network.epoch.get());
        let spent = cpu_time(net.process("authority")) - first_time;
        Figure::count(
            format!("{count} nodes: descriptors in an epoch"),
            posts.load(Relaxed) - first_posts,
        )
        .report();
        Figure::new(
            format!("{count} nodes: the authority's CPU time in an epoch"),
            spent.as_secs_f64(),
            "s",
        )
        .report_against(Target::AtMost(1.0));
        eventually("every node to have a revision that lists them all", || {
            let id = Revision::Revised.of(network.epoch.epoch_at(SystemTime::now()));
            let is_whole = |directory: &Directory| {
                directory
                    .catalog()
                    .revisions()
                    .clone()
                    .get(&id)
                    .is_some_and(|topology| topology.nodes().len() == count)
            };
            directories.iter().all(is_whole)
        });
    });
}

/// Ends the threads, also after a panic.
struct Stop<'a>(&'a AtomicBool);

impl Drop for Stop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}
