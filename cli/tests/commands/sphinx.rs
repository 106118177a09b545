//! `loopmix sphinx unwrap`, fed by the `sphinx-packet` crate.

use crate::support::{Ran, loopmix, run};
use loopmix_crypto::{Kernel, SecretKey, open_payload};
use serde_json::Value;
use sphinx_packet::SphinxPacketBuilder;
use sphinx_packet::header::delays::Delay;
use sphinx_packet::route::{Destination, DestinationAddressBytes, Node, NodeAddressBytes};

/// A packet through the nodes whose secrets are all ones and all twos.
fn packet(payload_bytes: usize) -> String {
    let node = |n: u8| {
        let key = *SecretKey::from_bytes([n; 32]).public().as_bytes();
        Node::new(NodeAddressBytes::from_bytes([n + 0x10; 32]), key.into())
    };
    let destination = Destination::new(DestinationAddressBytes::from_bytes([0xde; 32]), [0x1d; 16]);
    let delays = [Delay::new_from_nanos(u64::MAX), Delay::new_from_nanos(0)];
    let builder = SphinxPacketBuilder::new().with_payload_size(payload_bytes);
    let packet = builder.build_packet(b"hello", &[node(1), node(2)], &destination, &delays);
    hex::encode(packet.expect("a valid packet").to_bytes())
}

fn unwrap(key: &str, kernel: &str, input: &str) -> Ran {
    let file = tempfile::NamedTempFile::new().expect("a scratch file");
    std::fs::write(&file, key).expect("a scratch file");
    let mut command = loopmix(&format!("sphinx unwrap --kernel {kernel} --key-file"));
    run(command.arg(file.path()), input.as_bytes())
}

fn answers(ran: &Ran) -> Vec<Value> {
    ran.text().lines().map(|line| serde_json::from_str(line).expect("a JSON line")).collect()
}

#[test]
fn two_hops_give_the_plaintext() {
    for kernel in Kernel::available() {
        let first = answers(&unwrap(&"01".repeat(32), kernel.name(), &packet(1024))).remove(0);
        assert_eq!(first["result"], "forward");
        assert_eq!(first["address"], "12".repeat(32));
        assert_eq!(first["delay_ns"], u64::MAX);

        let next = first["packet"].as_str().unwrap();
        let last = answers(&unwrap(&"02".repeat(32), kernel.name(), next)).remove(0);
        assert_eq!(last["result"], "final");
        assert_eq!(last["destination"], "de".repeat(32));
        assert_eq!(last["identifier"], "1d".repeat(16));
        let payload = hex::decode(last["payload"].as_str().unwrap()).unwrap();
        assert_eq!((payload.len(), open_payload(&payload)), (1024, Some(&b"hello"[..])));
    }
}

#[test]
fn every_line_gets_its_own_answer_in_order() {
    let small = packet(40);
    let large = packet(70_000);
    let low_order = "00".repeat(32) + &small[64..];
    let lines = [&small, "", "xyz", &small.to_uppercase(), &low_order, &large, &small[..700]];
    let input = format!("\u{feff}{}", vec![lines.join(" \r\n"); 20].join("\n"));
    let answers = answers(&unwrap(&format!("\u{feff}{}\r\n", "01".repeat(32)), "auto", &input));
    let verdicts = answers.iter().map(|answer| answer.get("reason").unwrap_or(&answer["result"]));
    let expected = ["forward", "size", "hex", "forward", "low_order_point", "forward", "size"];
    assert_eq!(verdicts.map(|v| v.as_str().unwrap()).collect::<Vec<_>>(), expected.repeat(20));
    assert_eq!(answers[0], answers[3]);
}

#[test]
fn a_bad_key_or_kernel_is_bad_usage() {
    unwrap("0102", "auto", "").failed(2, &["--key-file", "64 hex digits"]);
    unwrap(&"01".repeat(32), "sse", "").failed(2, &["--kernel"]);
}

#[test]
fn the_kem_vectors_give_their_answers() {
    let mut lines = include_str!("../../../crypto/src/tests/kem-vectors.jsonl").lines();
    let key = lines.next().unwrap();
    let vectors: Vec<Value> = lines.map(|line| serde_json::from_str(line).unwrap()).collect();
    let packets = Vec::from_iter(vectors.iter().map(|vector| vector["packet"].as_str().unwrap()));
    let mut answers = answers(&unwrap(key, "auto --format kem", &packets.join("\n")));
    answers.iter_mut().for_each(|answer| drop(answer.as_object_mut().unwrap().remove("reason")));
    assert_eq!(answers, Vec::from_iter(vectors.iter().map(|vector| vector["want"].clone())));
    unwrap(key, "auto --format rsa", "").failed(2, &["--format", "sphinx or kem"]);
}
