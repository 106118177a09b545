//! A provider that is sent datagrams in the names of many users.

use std::thread::scope;
use std::time::{Duration, Instant};

use loopmix_base::config::ConfigFile;
use loopmix_crypto::{LinkKey, LinkSecret, SecretKey, SecureRng};
use loopmix_node::NodeConfig;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{self, AccountKey, Direction};
use loopmix_provider::store::Users;
use loopmix_testkit::{Process, eventually};

use crate::accounting::{cpu_time, dropped};
use crate::figure::{Figure, Target, percent, sized};
use crate::rig::{Rig, count_arrivals, mix_options};
use crate::support::stand_in::{Sealer, datagram_bytes};
use crate::support::testbed::{TestbedOptions, have_testbed};

/// If each of these datagrams cost a key agreement, they would take more than a core.
const FLOOD_RATE: f64 = 40_000.0;
const HONEST_RATE: f64 = 200.0;

/// Where a datagram can be lost before the provider has looked at whose it is.
const QUEUE_OVERFLOWS: [&str; 3] = ["receive_ring_full", "handoff_full", "overload"];

/// The fastest of many, which other load disturbs least.
fn key_agreement_time() -> Duration {
    let secret = SecretKey::generate(&mut SecureRng::new());
    let public = secret.public();
    let time = |_| {
        let start = Instant::now();
        std::hint::black_box(LinkSecret::agree(&secret, &public)).unwrap();
        start.elapsed()
    };
    (0..100).map(time).min().unwrap()
}

struct Provider {
    process: Process,
    rig: Rig,
    users: Users,
}

impl Provider {
    fn start() -> Self {
        let mut options = TestbedOptions {
            nodes: vec![(0, "xdp")],
            stand_ins: vec![1],
            ..mix_options("xdp", 1024)
        };
        options.settings += "\n[users]\nrate = 1000\nburst = 1000";
        let rig = Rig::new(options);
        let users = NodeConfig::users_of(&ConfigFile::read(&rig.node().config).unwrap()).unwrap();
        Self { process: rig.node().start(), rig, users }
    }

    fn register(&self) -> Sealer {
        let secret = SecretKey::generate(&mut SecureRng::new());
        let account = AccountKey(secret.public());
        let epoch = self.rig.bed.epoch;
        self.users.add(&account.to_string(), &account).unwrap();
        let provider = self.rig.node().listing(epoch);
        let sender = account.sender();
        let shared = LinkSecret::agree(&secret, &provider.keys.link).unwrap();
        let key = user::link_key(&shared, epoch, &provider.id, sender, Direction::Up);
        Sealer::of_user(epoch, sender, key)
    }

    /// Sends forgeries in the names of `senders`, in turn, while an honest user goes on sending.
    fn flood(&self, name: &str, senders: impl Iterator<Item = SenderId>, reasons: &[&str]) {
        let rig = &self.rig;
        let seconds = sized(0.25, 3.0);
        let count = (FLOOD_RATE * seconds) as usize;
        let mut forgeries = vec![0; count * datagram_bytes()];
        for (datagram, sender) in forgeries.chunks_mut(datagram_bytes()).zip(senders) {
            Sealer::of_user(rig.bed.epoch, sender, LinkKey::from_bytes(&[0; 32])).seal(datagram);
        }
        let user = self.register();
        rig.await_service_for(&user, 0);
        let honest =
            rig.supply_sealed(&user, (HONEST_RATE * seconds) as usize, |_| (0, Duration::ZERO));

        let sink = rig.sink(0);
        let before = rig.settle();
        let cpu_before = cpu_time(&self.process);
        scope(|scope| {
            scope.spawn(|| rig.sender(0).send(&honest.datagrams, HONEST_RATE));
            rig.sender(0).send(&forgeries, FLOOD_RATE);
        });
        let after = rig.settle_after(&before, count + honest.numbers.len());
        let cpu = cpu_time(&self.process) - cpu_before;

        let lost = honest.numbers.len() - count_arrivals(&honest, &sink.take());
        let cost = 100.0 * cpu.div_duration_f64(key_agreement_time()) / count as f64;
        Figure::new(format!("{name}: CPU for a datagram, of a key agreement"), cost, "%")
            .report_against(Target::AtMost(25.0));
        let loss = percent(lost, honest.numbers.len());
        Figure::new(format!("{name}: an honest user's loss"), loss, "%")
            .report_against(Target::AtMost(1.0));

        let more = |reasons| dropped(&after, reasons) - dropped(&before, reasons);
        assert_eq!(more(reasons) + more(&QUEUE_OVERFLOWS), count + lost, "{after:?}");
        assert!(lost <= more(&QUEUE_OVERFLOWS), "{lost} lost: {after:?}");
        self.interleave(&forgeries, &user, reasons);
        // Nor does the flood keep a new user out for good.
        rig.await_service_for(&self.register(), 0);
    }

    /// Sends an honest packet after every hundred forgeries, and waits for each round to be
    /// refused. No queue can overflow, so nothing excuses a loss.
    fn interleave(&self, forgeries: &[u8], user: &Sealer, reasons: &[&str]) {
        const ROUNDS: usize = 20;
        const FORGERIES_IN_A_ROUND: usize = 100;
        let rig = &self.rig;
        let honest = rig.supply_sealed(user, ROUNDS, |_| (0, Duration::ZERO));
        let sender = rig.sender(0);
        let sink = rig.sink(0);
        let before = rig.settle();
        let mut refused = dropped(&before, reasons);
        let rounds = forgeries.chunks(FORGERIES_IN_A_ROUND * datagram_bytes());
        for (forged, genuine) in rounds.zip(honest.datagrams.chunks(datagram_bytes())) {
            sender.send(&[forged, genuine].concat(), f64::INFINITY);
            refused += FORGERIES_IN_A_ROUND;
            eventually("the refusals", || dropped(&rig.node().status(), reasons) >= refused);
        }
        let after = rig.settle_after(&before, ROUNDS * (FORGERIES_IN_A_ROUND + 1));
        assert_eq!(dropped(&after, reasons), refused, "{after:?}");
        assert_eq!(count_arrivals(&honest, &sink.wait_for(ROUNDS)), ROUNDS);
    }
}

#[test]
fn unknown_senders_are_refused_and_an_honest_user_is_served() {
    if have_testbed(&["xdp"]) {
        Provider::start().flood("unknown senders", (0..).map(SenderId), &["unknown_user"]);
    }
}

#[test]
fn forgeries_in_many_users_names_do_not_shut_out_an_honest_one() {
    if have_testbed(&["xdp"]) {
        let provider = Provider::start();
        let users: Vec<_> =
            (0..sized(300, 5000)).map(|_| provider.register().header.sender).collect();
        provider.flood(
            "forged users",
            users.into_iter().cycle(),
            &["bad_seal", "key_work_limited"],
        );
    }
}
