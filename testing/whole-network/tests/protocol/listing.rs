//! Who is listed, and how soon that follows a change.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use loopmix_whole_network::{Hosts, Impairment};
use serde_json::Value;

use crate::support::documents::{entry, lists};
use crate::support::{Net, number, says};

const ONE_LAYER: &str = "--layers 1 --mean-delay 10ms";

/// No host of a new network has this address.
const UNUSED_ADDRESS: &str = "127.0.0.1:7490";

fn loops_go_through(status: &Value, node: &str) -> bool {
    status["loops"]["nodes"].as_array().unwrap().iter().any(|entry| entry["name"] == node)
}

#[test]
fn a_new_network_lists_no_node_that_cannot_serve_and_each_says_why() {
    let mut net = Net::init(&format!("{ONE_LAYER} --mixes-per-layer 6 --providers 1 --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    net.edit("mix-1-1", "runtime_dir", &format!("address = '{UNUSED_ADDRESS}'\nruntime_dir"));
    net.edit("mix-1-2", "\"mix\"", "\"provider\"");
    net.edit("mix-1-3", "[network]", "[network]\npayload_bytes = 900");
    let broken = [
        ("mix-1-1", UNUSED_ADDRESS, "unreachable"),
        ("mix-1-2", "`role`", "incompatible"),
        ("mix-1-3", "payload_bytes = 1024", "incompatible"),
        ("mix-1-4", "chmod 700", "faulty"),
    ];
    broken.iter().for_each(|(name, ..)| net.start(name));
    fs::set_permissions(net.path("mix-1-4").join("run"), PermissionsExt::from_mode(0o777)).unwrap();
    net.start_all_but(&broken.map(|(name, ..)| name));

    let epoch = net.epoch_at("authority");
    let first = net.document("authority", epoch).unwrap();
    for (name, cause, state) in broken {
        assert!(!lists(&first, name), "{first}");
        net.until(name, cause, |s| s["serving"] == false && says(s, cause));
        net.until("authority", state, |s| s["health"][name]["state"] == state);
    }
    let health = &net.status("authority")["health"]["mix-1-1"];
    assert!(says(health, "none of its probes came back"), "{health}");
}

#[test]
fn one_node_joins_and_another_leaves() {
    let mut net = Net::init(&format!("{ONE_LAYER} --providers 1 --epoch 3s"));
    let newcomer = net.expel("authority", "mix-1-2");
    net.start_all_but(&["mix-1-2"]);
    net.start("mix-1-2");
    net.until("mix-1-2", "a refusal", |s| says(s, "not admitted"));

    net.admit("authority", &newcomer);
    net.reload("authority").unwrap();
    net.until("provider-1", "the new mix", |s| loops_go_through(s, "mix-1-2"));
    net.see_loops_return("mix-1-2", 10);

    net.kill("mix-1-1");
    net.until("provider-1", "the departure", |s| !loops_go_through(s, "mix-1-1"));
    net.until("provider-1", "no more loss", |s| s["loops"]["returning"] == 1.0);

    net.kill("mix-1-2");
    net.wait_for_log("authority", "ERROR holding back epoch");
    assert!(says(&net.status("authority"), "layer 1"));
}

#[test]
fn a_mix_that_stops_forwarding_leaves_though_it_posts_and_returns_by_itself() {
    let mut net = Net::init(&format!("{ONE_LAYER} --providers 1 --epoch 6s"));
    net.start_all_but(&[]);
    let to = Hosts::named(&["mix-1-1"]);
    let blackout =
        net.impair(Impairment { to, loss: 1.0, spares_http: true, ..Default::default() });
    let without = net.until_revision("provider-1", "its removal", |d| !lists(d, "mix-1-1"));
    net.until("mix-1-1", "the reason", |s| says(s, "lose their loops through it"));
    let status = net.status("authority");
    assert!(status["nodes"]["mix-1-1"] == true && status["health"]["mix-1-1"]["listed"] == false);
    // It stays out, although no ordinary loop goes through it any more.
    for ahead in 1..=3 {
        assert!(!lists(&net.revision("provider-1", number(&without["epoch"]) + ahead), "mix-1-1"));
    }

    net.mend(blackout);
    net.until("mix-1-1", "its return", |s| s["serving"] == true);
    net.see_loops_return("mix-1-1", 5);
}

#[test]
fn a_node_that_joins_leaves_moves_or_is_restored_does_so_by_the_next_epoch() {
    let mut net = Net::with_slow_clients(&format!(
        "{ONE_LAYER} --mixes-per-layer 5 --providers 2 --clients 2 --loop-rate 4 --epoch 24s"
    ));
    let newcomer = net.expel("authority", "mix-1-1");
    net.start_all_but(&["mix-1-1"]);
    let next = net.next_epoch("authority") + 1;

    net.expel("authority", "mix-1-2");
    net.admit("authority", &newcomer);
    net.reload("authority").unwrap();
    net.start("mix-1-1");
    net.edit("mix-1-3", &net.socket_address("mix-1-3").to_string(), UNUSED_ADDRESS);
    for name in ["mix-1-3", "mix-1-4", "provider-2"] {
        net.kill(name);
        for lost in ["run", "state/keys", "state/topology"] {
            fs::remove_dir_all(net.path(name).join(lost)).unwrap();
        }
        net.start(name);
    }
    net.until("mix-1-4", "its promise", |s| says(s, "rejoins by itself at the next epoch"));

    let revised = net.revision("client-1", next);
    assert!(lists(&revised, "mix-1-1") && !lists(&revised, "mix-1-2"), "{revised}");
    assert_eq!(entry(&revised, "mix-1-3")["address"], UNUSED_ADDRESS);
    assert!(lists(&net.document("client-1", next).unwrap(), "mix-1-2"));
    for name in ["mix-1-1", "mix-1-3", "mix-1-4", "provider-2", "client-2"] {
        net.until(name, "the epoch", |s| s["epoch"] == next && s["serving"] == true);
    }
    net.post("client-1", "client-2", b"through the revised network");
    assert_eq!(net.recv("client-2"), b"through the revised network");
    assert!(says(&net.status("mix-1-2"), "not admitted"));
}

#[test]
fn a_client_that_has_only_early_documents_still_gets_through_a_removed_mix() {
    let mut net = Net::init(&format!("{ONE_LAYER} --providers 1 --clients 1 --epoch 8s"));
    net.start_all_but(&["client-1"]);
    net.until_documents_ahead("authority");
    net.expel("authority", "mix-1-2");
    net.reload("authority").unwrap();
    net.until("mix-1-2", "its removal", |s| says(s, "does not list this node"));

    let mirror = net.path("client-1").join("early");
    fs::create_dir(&mirror).unwrap();
    let epoch = net.epoch_at("authority");
    for name in [epoch, epoch + 1].map(|epoch| format!("{epoch}.topology")) {
        let signed = net.path("authority").join("state/topology").join(&name);
        fs::copy(signed, mirror.join(name)).unwrap();
    }
    net.edit("client-1", "authority = ", "mirrors = ['early'] # not ");
    let before = number(&net.status("mix-1-2")["forwarded"]);
    net.start("client-1");
    net.until("mix-1-2", "the client's packets", |s| number(&s["forwarded"]) > before + 20);
    net.see_loops_return("client-1", 2);
}

#[test]
fn a_provider_that_was_down_is_back_in_the_next_epoch_and_in_every_early_document() {
    let mut net = Net::init(&format!("{ONE_LAYER} --mixes-per-layer 1 --epoch 6s"));
    net.start_all_but(&[]);
    net.kill("provider-2");
    let without = net.until_revision("mix-1-1", "its absence", |d| !lists(d, "provider-2"));
    let missed = number(&without["epoch"]);
    let early = net.wait_for("an early document", |net| net.document("authority", missed + 3));
    assert!(lists(&early, "provider-2"));
    net.start("provider-2");
    let back = net.until_revision("mix-1-1", "its return", |d| lists(d, "provider-2"));
    assert_eq!(back["epoch"], missed + 1);
}
