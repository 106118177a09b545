//! A whole network, a host for each member, that carries mail through one fault after another.

use std::collections::{BTreeMap, BTreeSet};
use std::thread::sleep;
use std::time::{Duration, Instant};

use loopmix_client::remote::Remote;
use loopmix_client::{ClientConfig, SendOptions};
use loopmix_node::Status;
use loopmix_protocol::Address;
use loopmix_testkit::{Programs, Signal, eventually, have_kernel_feature, have_root};
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};
use rand_xoshiro::Xoshiro256PlusPlus;

use crate::accounting::{cpu_time, descriptors, expect_balance, resident_mebibytes};
use crate::figure::{Figure, Target, is_full_size, percent, quantile, sized};
use crate::support::lan::{Family, Lan, LanHost};
use crate::support::mail::binary;
use crate::support::net::Net;

/// The others run throughout, and so show whether anything leaks. Each backend is in both groups.
const RESTARTED: [&str; 5] = ["mix-1-2", "mix-2-2", "mix-3-2", "provider-2", "client-3"];

/// Each client sends one message in a step, and each process is measured once.
const STEP: Duration = Duration::from_millis(500);

/// Packet loss, a partition, SIGKILL and SIGTERM take turns.
const KINDS: usize = 4;

/// A fault lasts for some of a round's steps, and the network recovers in the rest.
fn steps_in_a_round() -> usize {
    sized(4, 40)
}

struct Soak {
    programs: Programs,
    net: Net,
    lan: Lan,
    lan_hosts: BTreeMap<String, LanHost>,
    mailer: Mailer,
    /// Resident memory and descriptors at each step, of the members that are never restarted.
    history: BTreeMap<String, Vec<[f64; 2]>>,
    rng: Xoshiro256PlusPlus,
}

impl Soak {
    fn start(programs: Programs) -> Self {
        let epoch = sized("4s", "10s");
        let net =
            Net::init(&format!("--clients 3 --epoch {epoch} --loop-rate 4 --mean-delay 20ms"));
        for (default, lighter) in
            [("payload_rate = 20", "payload_rate = 8"), ("\"200ms\"", "\"500ms\"")]
        {
            net.edit("authority", default, lighter);
        }
        let mut lan = Lan::new(Family::V4);
        let lan_hosts: BTreeMap<_, _> =
            net.names.iter().map(|name| (name.clone(), lan.join(1))).collect();
        for (name, lan_host) in &lan_hosts {
            if name != "authority" {
                net.edit(name, "//127.0.0.1", &format!("//{}", lan_hosts["authority"].ip));
            }
            if !name.starts_with("client") {
                net.edit(name, "127.0.0.1", &lan_host.ip.to_string());
            }
        }
        for name in net.nodes() {
            let backend = match &name[..5] {
                "mix-1" => "interface = 'eth0'",
                "mix-2" => "backend = 'mio'",
                _ => "",
            };
            net.edit(&name, "[dataplane]", &format!("[dataplane]\nheld_packets = 1024\n{backend}"));
        }
        let mailer = Mailer::new(&net);
        let rng = Xoshiro256PlusPlus::seed_from_u64(1);
        let mut soak =
            Self { programs, net, lan, lan_hosts, mailer, history: BTreeMap::new(), rng };
        soak.net.names.clone().iter().for_each(|name| soak.launch(name));
        soak.expect_mail_to_flow();
        soak
    }

    fn launch(&mut self, name: &str) {
        self.net.adopt(name, self.lan_hosts[name].run(&self.net.config(name)));
        self.net.status(name);
    }

    fn round(&mut self, number: usize) {
        let faulty = self.rng.random_range(1..=steps_in_a_round() * 3 / 4);
        match number % KINDS {
            0 => {
                let loss = self.rng.random_range(1..=20);
                self.lan.filter(&self.programs, &[format!("numgen random mod 100 < {loss} drop")]);
                self.pass(faulty, None);
            }
            1 => {
                let cut_off = self.net.names.sample(&mut self.rng, 1 + number / KINDS % 3);
                let ports: Vec<_> = cut_off.map(|name| &*self.lan_hosts[name].port).collect();
                let side = format!("{{ {} }}", ports.join(", "));
                self.lan.filter(
                    &self.programs,
                    &[
                        format!("iifname {side} oifname != {side} drop"),
                        format!("iifname != {side} oifname {side} drop"),
                    ],
                );
                self.pass(faulty, None);
            }
            kind => {
                let name = RESTARTED[(number / KINDS * 2 + kind - 2) % RESTARTED.len()];
                if !name.starts_with("client") {
                    self.expect_balance(name);
                }
                let process = self.net.process(name);
                assert!(process.is_running(), "{name} has ended by itself");
                process.signal(if kind == 2 { Signal::SIGKILL } else { Signal::SIGTERM });
                process.wait();
                self.pass(faulty, Some(name));
                self.launch(name);
            }
        }
        self.lan.filter(&self.programs, &[]);
        self.pass(steps_in_a_round() - faulty, None);
    }

    fn pass(&mut self, steps: usize, absent: Option<&str>) {
        for _ in 0..steps {
            let start = Instant::now();
            self.mailer.exchange(absent, &mut self.rng);
            for name in self.net.names.clone() {
                if !RESTARTED.contains(&&*name) {
                    let process = self.net.process(&name);
                    assert!(process.is_running(), "{name} has ended by itself");
                    let sample = [resident_mebibytes(process), descriptors(process) as f64];
                    self.history.entry(name).or_default().push(sample);
                }
            }
            sleep(STEP.saturating_sub(start.elapsed()));
        }
    }

    /// Waits until every node's loops return, and every client gets mail that is sent from now on.
    fn expect_mail_to_flow(&mut self) {
        self.net.nodes().iter().for_each(|name| self.net.see_loops_return(name, 1));
        let first = self.mailer.recipients.len();
        eventually("new mail at every client", || {
            self.mailer.exchange(None, &mut self.rng);
            sleep(STEP);
            let reached = self.mailer.arrived.range(first..).map(|&n| self.mailer.recipients[n]);
            reached.collect::<BTreeSet<_>>().len() == self.mailer.clients.len()
        });
    }

    fn expect_balance(&self, name: &str) -> Status {
        expect_balance(name, || serde_json::from_value(self.net.status(name)).unwrap())
    }

    /// Compares the run's last quarter with its third. The first half is for caches to fill.
    fn report_growth(&self) {
        let mut worst = [f64::MIN; 2];
        for (name, samples) in &self.history {
            let quarter = samples.len() / 4;
            let median = |index: usize, column: usize| {
                quantile(samples[index * quarter..][..quarter].iter().map(|s| s[column]), 0.5)
            };
            let [memory, open] = [0, 1].map(|column| [0, 1, 2, 3].map(|at| median(at, column)));
            println!("{name}, by quarter: {memory:.1?} MiB, {open:.0?} descriptors");
            worst = [worst[0].max(memory[3] - memory[2]), worst[1].max(open[3] - open[2])];
        }
        Figure::new("soak: most growth in resident memory", worst[0], "MiB")
            .report_against(Target::AtMost(0.5));
        Figure::new("soak: most growth in descriptors", worst[1], "")
            .report_against(Target::AtMost(0.0));
    }
}

/// Numbered messages between the clients.
struct Mailer {
    clients: Vec<(String, Address, Remote)>,
    /// The client that each message was sent to.
    recipients: Vec<usize>,
    arrived: BTreeSet<usize>,
    repeated: usize,
    damaged: usize,
}

impl Mailer {
    fn new(net: &Net) -> Self {
        let client = |name: &String| {
            let config = ClientConfig::load(net.config(name)).unwrap();
            (name.clone(), config.address().unwrap(), Remote::new(&config))
        };
        let clients = net.names.iter().filter(|name| name.starts_with("client")).map(client);
        Self {
            clients: clients.collect(),
            recipients: Vec::new(),
            arrived: BTreeSet::new(),
            repeated: 0,
            damaged: 0,
        }
    }

    /// One to three packets' worth.
    fn body(number: usize) -> Vec<u8> {
        [&number.to_be_bytes()[..], &binary(number * 379 % 2000, number)].concat()
    }

    /// Each client that is running sends a message, and reads all that have come.
    fn exchange(&mut self, absent: Option<&str>, rng: &mut Xoshiro256PlusPlus) {
        for place in 0..self.clients.len() {
            let (name, _, remote) = &self.clients[place];
            if Some(name.as_str()) == absent {
                continue;
            }
            let to = rng.random_range(0..self.clients.len());
            remote
                .send(
                    &self.clients[to].1,
                    &Self::body(self.recipients.len()),
                    SendOptions::default(),
                )
                .unwrap();
            self.recipients.push(to);
            self.read(place);
        }
    }

    fn read(&mut self, place: usize) {
        let remote = &self.clients[place].2;
        while let Some(message) = remote.receive(Duration::ZERO).unwrap() {
            remote.confirm(message.id).unwrap();
            let number = message.body.first_chunk().copied().map(usize::from_be_bytes);
            let number = number.filter(|&n| self.recipients.get(n) == Some(&place));
            match number.filter(|&n| message.body == Self::body(n)) {
                Some(number) => self.repeated += usize::from(!self.arrived.insert(number)),
                None => self.damaged += 1,
            }
        }
    }

    /// Reads until every message is in, or none has come for a minute.
    fn await_the_rest(&mut self) {
        let start = Instant::now();
        let mut last_came = start;
        while self.arrived.len() < self.recipients.len()
            && last_came.elapsed() < Duration::from_mins(1)
        {
            let before = self.arrived.len();
            sleep(STEP);
            (0..self.clients.len()).for_each(|place| self.read(place));
            if self.arrived.len() > before {
                last_came = Instant::now();
            }
        }
        Figure::new("soak: wait for the last message", (last_came - start).as_secs_f64(), "s")
            .report();
    }
}

/// The short version ends as soon as it has had each kind of fault.
fn duration() -> Duration {
    let minutes = std::env::var("LOOPMIX_SOAK_MINUTES").map_or(15, |text| text.parse().unwrap());
    Duration::from_mins(sized(0, minutes))
}

#[test]
fn a_network_outlasts_loss_partitions_and_restarts() {
    if !have_root() {
        return;
    }
    let Some(programs) = Programs::find("nft sh") else { return };
    let probe = "nft 'table bridge t { chain c { numgen random mod 2 0 drop; }; }'";
    if !have_kernel_feature("nftables for bridges, and numgen", &programs, probe) {
        return;
    }
    let start = Instant::now();
    let mut soak = Soak::start(programs);
    for number in (0..).take_while(|&number| number < KINDS || start.elapsed() < duration()) {
        soak.round(number);
        let sent = soak.mailer.recipients.len();
        let arrived = soak.mailer.arrived.len();
        println!("{} s: {arrived} of {sent} messages are in", start.elapsed().as_secs());
    }
    soak.expect_mail_to_flow();
    soak.mailer.await_the_rest();

    let mut received = 0;
    for name in soak.net.nodes() {
        let Status {
            received: received_here,
            originated,
            forwarded,
            delivered,
            held,
            mut dropped,
            ..
        } = soak.expect_balance(&name);
        dropped.retain(|_, count| *count > 0);
        println!(
            "{name}: received {received_here} + originated {originated} = forwarded {forwarded} + \
             delivered {delivered} + held {held} + dropped {dropped:?}"
        );
        received += received_here as usize;
    }
    Figure::count("soak: packets received, all accounted for", received).report();
    if is_full_size() {
        soak.report_growth();
    }
    let cpu: Duration = soak.history.keys().map(|name| cpu_time(soak.net.process(name))).sum();
    let cores = cpu.div_duration_f64(start.elapsed());
    Figure::new("soak: CPU of the members never restarted", cores, "cores").report();

    let Mailer { recipients, arrived, repeated, damaged, .. } = &soak.mailer;
    Figure::count("soak: messages sent", recipients.len()).report();
    Figure::new("soak: messages that came", percent(arrived.len(), recipients.len()), "%")
        .report_against(Target::AtLeast(99.9));
    Figure::count("soak: messages that came twice", *repeated).assert_zero();
    Figure::count("soak: messages damaged or misdelivered", *damaged).assert_zero();
}
