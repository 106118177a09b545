//! Which descriptors the authority accepts, and when it signs a topology, on a virtual clock.

use loopmix_crypto::{Format, SecretKey};
use loopmix_protocol::{EpochKeys, EpochLength, Identity};

use super::*;

const FIRST: Epoch = Epoch(1_500_000);
const AUTHORITY: NodeId = NodeId([9; 32]);

/// Node 0 is the provider, and the others share the one mix layer.
struct Harness {
    config: AuthorityConfig,
    descriptor_table: DescriptorTable,
    seconds: u64,
    previous: Option<Topology>,
}

fn identity(node: u8) -> Identity {
    Identity::from_seed(&[node; 32])
}

impl Harness {
    fn new() -> Self {
        Self::with_mixes(2)
    }

    fn with_mixes(mixes: u8) -> Self {
        let mut text =
            "role = 'authority'\nlisten = '127.0.0.1:1'\nparameters.layers = 1\n".to_owned();
        for node in 0..=mixes {
            let role = if node == 0 { "'provider'" } else { "'mix'\nlayer = 1" };
            let id = identity(node).id();
            text += &format!("[[node]]\nname = '{node}'\nidentity = '{id}'\nrole = {role}\n");
        }
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, text).unwrap();
        let config = AuthorityConfig::load(&file).unwrap();
        Self {
            config,
            descriptor_table: DescriptorTable::new(AUTHORITY, Moment::default()),
            seconds: 0,
            previous: None,
        }
    }

    fn times(&self) -> (SystemTime, Moment) {
        let elapsed = Duration::from_secs(self.seconds);
        (EpochLength::DEFAULT.start_of(FIRST) + elapsed, Moment::default().plus(elapsed))
    }

    fn descriptor(&self) -> Descriptor {
        let key = SecretKey::from_bytes([1; 32]).public();
        let keys = FIRST.through(FIRST.plus(2)).map(|epoch| (epoch, EpochKeys::new(key, key)));
        let address = ([192, 0, 2, 1], 7400).into();
        Descriptor::new(AUTHORITY, self.times().0, EpochLength::DEFAULT, address, keys.collect())
    }

    fn post(&mut self, document: &[u8]) -> Result<(), Refusal> {
        let (wall, now) = self.times();
        self.descriptor_table.post(&self.config, document, wall, now).map(drop)
    }

    /// Moves to `seconds`, with `nodes` posting all the while.
    fn until(&mut self, seconds: u64, nodes: &[u8]) {
        while self.seconds < seconds {
            self.seconds = seconds.min(self.seconds + 30);
            for &node in nodes {
                self.post(&self.descriptor().sign(&identity(node))).unwrap();
            }
        }
    }

    fn decide(&self, ahead: u32) -> String {
        let (wall, now) = self.times();
        let names = |nodes: Vec<Node>| nodes.into_iter().map(|node| node.name).collect::<String>();
        match self.descriptor_table.decide(
            &self.config,
            FIRST.plus(ahead),
            self.previous.as_ref(),
            wall,
            now,
        ) {
            Decision::Sign(nodes) => format!("sign {}", names(nodes)),
            Decision::SignWithUnfit(_, nodes) => format!("last resort {}", names(nodes)),
            Decision::Wait => "wait".into(),
            Decision::HoldBack(position) => format!("hold for {}", position.0),
        }
    }
}

#[test]
fn a_complete_network_is_published_at_once() {
    let mut harness = Harness::new();
    harness.until(1, &[2]);
    assert_eq!(harness.decide(0), "hold for 0");
    harness.until(2, &[0, 1]);
    assert_eq!([harness.decide(0), harness.decide(2)], ["sign 012"; 2]);
}

#[test]
fn an_incomplete_network_starts_within_seconds_and_later_epochs_wait_for_the_rest() {
    let mut harness = Harness::new();
    harness.until(1, &[0, 1]);
    assert_eq!(harness.decide(0), "wait");
    harness.until(4, &[0, 1]);
    assert_eq!([harness.decide(0), harness.decide(1)], ["sign 01", "wait"]);
    harness.until(121, &[0, 1]);
    assert_eq!(harness.decide(1), "sign 01");
}

#[test]
fn a_node_that_stops_posting_leaves() {
    let mut harness = Harness::new();
    harness.until(10, &[0, 1, 2]);
    harness.until(129, &[0, 2]);
    assert_eq!(harness.decide(2), "sign 012");
    harness.until(130, &[0, 2]);
    assert_eq!(harness.decide(2), "sign 02");
}

#[test]
fn a_document_that_would_lack_a_layer_is_held_back_until_the_last_moment() {
    let mut harness = Harness::new();
    harness.until(10, &[0, 1, 2]);
    harness.until(1109, &[1, 2]);
    assert_eq!(harness.decide(1), "hold for 0");
    harness.until(1110, &[1, 2]);
    assert_eq!([harness.decide(1), harness.decide(2)], ["last resort 120", "hold for 0"]);
    harness.until(1111, &[0]);
    assert_eq!(harness.decide(2), "sign 012");
}

#[test]
fn silence_never_takes_more_than_half_of_a_layer_even_across_a_restart() {
    let mut harness = Harness::with_mixes(6);
    harness.until(10, &[0, 1, 2, 3, 4, 5, 6]);
    let (wall, now) = harness.times();
    let Decision::Sign(all) =
        harness.descriptor_table.decide(&harness.config, FIRST, None, wall, now)
    else {
        panic!()
    };
    harness.previous = Some(Topology::new(FIRST, harness.config.parameters.clone(), all).unwrap());

    harness.until(200, &[0, 4, 5, 6]);
    assert_eq!(harness.decide(1), "sign 0456");
    harness.until(1109, &[0, 5, 6]);
    assert_eq!(harness.decide(1), "hold for 1");
    harness.until(1110, &[0, 5, 6]);
    assert_eq!(harness.decide(1), "last resort 0561234");

    harness.descriptor_table = DescriptorTable::new(AUTHORITY, harness.times().1);
    harness.until(1200, &[0, 6]);
    assert_eq!(harness.decide(1), "last resort 0612");
    harness.config.members.drain(1..5);
    assert_eq!(harness.decide(1), "sign 06");
}

#[test]
fn a_descriptor_is_refused_with_its_cause() {
    let mut harness = Harness::new();
    let old = harness.descriptor().sign(&identity(1));
    let node = identity(1);
    assert_eq!(harness.post(&old), Ok(()));
    assert_eq!(harness.post(&old), Err(Refusal::Replayed));
    assert_eq!(harness.post(&old[..500]), Err(Refusal::Document(DocumentError::Truncated)));
    harness.seconds = 41;
    assert_eq!(harness.post(&old), Err(Refusal::Clock));

    let mut descriptor = harness.descriptor();
    assert_eq!(
        harness.post(&descriptor.sign(&identity(3))),
        Err(Refusal::NotAdmitted(identity(3).id()))
    );
    descriptor.epoch = 60.try_into().unwrap();
    assert_eq!(harness.post(&descriptor.sign(&node)), Err(Refusal::OtherEpochLength(1200)));
    descriptor.authority = NodeId([8; 32]);
    assert_eq!(harness.post(&descriptor.sign(&node)), Err(Refusal::OtherAuthority));
}

#[test]
fn nothing_is_signed_by_a_clock_that_has_jumped() {
    let mut harness = Harness::new();
    harness.until(10, &[0, 1, 2]);
    let (wall, now) = harness.times();
    let decision = harness.descriptor_table.decide(
        &harness.config,
        FIRST.plus(2),
        None,
        wall + Duration::from_secs(2400),
        now,
    );
    assert_eq!(decision, Decision::HoldBack(Position::PROVIDER));
}

#[test]
fn a_node_too_old_for_the_format_is_told_so_and_listed_only_as_a_last_resort() {
    let mut harness = Harness::new();
    let post_as_old = |harness: &mut Harness, node| {
        harness.seconds += 1;
        let mut descriptor = harness.descriptor();
        descriptor.formats = vec!["sphinx".into()];
        harness.post(&descriptor.sign(&identity(node)))
    };
    assert_eq!(post_as_old(&mut harness, 2), Ok(()));
    harness.config.parameters.format = Format::Kem;
    harness.until(5, &[0, 1]);
    let refusal = post_as_old(&mut harness, 2).unwrap_err().to_string();
    assert!(refusal.contains("too old for the `kem` packet format"), "{refusal}");
    harness.until(10, &[0, 1]);
    assert_eq!(harness.decide(0), "sign 01");

    post_as_old(&mut harness, 0).unwrap_err();
    assert_eq!([harness.decide(0), harness.decide(1)], ["last resort 10", "hold for 0"]);
    harness.until(20, &[0, 1, 2]);
    assert_eq!(harness.decide(1), "sign 012");
}
