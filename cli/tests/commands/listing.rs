//! Who is listed, and how soon that follows a change, with real processes.

use std::sync::atomic::Ordering::Relaxed;

use crate::support::documents::{entry, lists, next_epoch};
use crate::support::net::{Net, number, says};
use crate::support::relay::relay;
use crate::support::run;

const ONE_LAYER: &str = "--layers 1 --mean-delay 10ms --loop-rate 20";

#[test]
fn a_new_network_lists_no_node_that_cannot_serve_and_each_says_why() {
    let mut net = Net::init(&format!("{ONE_LAYER} --mixes-per-layer 6 --providers 1 --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    let nowhere = net.ports.address(90).to_string();
    net.edit("mix-1-1", "runtime_dir", &format!("address = '{nowhere}'\nruntime_dir"));
    net.edit("mix-1-2", "\"mix\"", "\"provider\"");
    net.edit("mix-1-3", "[network]", "[network]\npayload_bytes = 900");
    let broken = [
        ("mix-1-1", nowhere.as_str(), "unreachable"),
        ("mix-1-2", "`role`", "incompatible"),
        ("mix-1-3", "payload_bytes = 1024", "incompatible"),
        ("mix-1-4", "chmod 700", "faulty"),
    ];
    broken.iter().for_each(|(name, ..)| net.start(name));
    let open_to_all = std::os::unix::fs::PermissionsExt::from_mode(0o777);
    std::fs::set_permissions(net.path("mix-1-4/run"), open_to_all).unwrap();
    net.start_all_but(&broken.map(|(name, ..)| name));

    let first = net.document("authority", &net.epoch_at("authority").to_string()).unwrap();
    for (name, cause, state) in broken {
        assert!(!lists(&first, name), "{first}");
        net.until(name, cause, |s| s["serving"] == false && says(s, cause));
        net.until("authority", state, |s| s["health"][name]["state"] == state);
    }
    let shown = run(&mut net.verb("status", "authority"), b"");
    assert!(shown.text().contains("mix-1-1: none of its probes came back"), "{}", shown.text());
}

#[test]
fn a_mix_that_stops_forwarding_leaves_though_it_posts_and_returns_by_itself() {
    let mut net = Net::init(&format!("{ONE_LAYER} --providers 1 --epoch 6s"));
    let faults = relay(&net, "mix-1-1", 1);
    net.start_all_but(&[]);
    faults.blackout.store(true, Relaxed);
    let without = net.until_revision("provider-1", "its removal", |d| !lists(d, "mix-1-1"));
    net.until("mix-1-1", "the reason", |s| says(s, "lose their loops through it"));
    let status = net.status("authority");
    assert!(status["nodes"]["mix-1-1"] == true && status["health"]["mix-1-1"]["listed"] == false);
    // It stays out, although no ordinary loop goes through it any more.
    for ahead in 1..=3 {
        assert!(!lists(&net.revision("provider-1", number(&without["epoch"]) + ahead), "mix-1-1"));
    }

    faults.blackout.store(false, Relaxed);
    net.until("mix-1-1", "its return", |s| s["serving"] == true);
    net.see_loops_return("mix-1-1", 5);
}

#[test]
fn a_node_that_joins_leaves_moves_or_is_restored_does_so_by_the_next_epoch() {
    const SECONDS: u64 = 24;
    let mut net = Net::init(&format!(
        "{ONE_LAYER} --mixes-per-layer 5 --providers 2 --clients 2 --epoch {SECONDS}s"
    ));
    let newcomer = net.expel("authority", "mix-1-1");
    net.start_all_but(&["mix-1-1"]);
    let next = next_epoch(SECONDS) + 1;

    net.expel("authority", "mix-1-2");
    net.admit("authority", &newcomer);
    net.reload("authority");
    net.start("mix-1-1");
    let moved_to = net.ports.address(90).to_string();
    net.edit("mix-1-3", &net.ports.address(3).to_string(), &moved_to);
    for name in ["mix-1-3", "mix-1-4", "provider-2"] {
        net.kill(name);
        for lost in ["run", "state/keys", "state/topology"] {
            std::fs::remove_dir_all(net.path(name).join(lost)).unwrap();
        }
        net.start(name);
    }
    net.until("mix-1-4", "its promise", |s| says(s, "rejoins by itself at the next epoch"));

    let revised = net.revision("client-1", next);
    assert!(lists(&revised, "mix-1-1") && !lists(&revised, "mix-1-2"), "{revised}");
    assert_eq!(entry(&revised, "mix-1-3")["address"], moved_to);
    assert!(lists(&net.document("client-1", &next.to_string()).unwrap(), "mix-1-2"));
    for name in ["mix-1-1", "mix-1-3", "mix-1-4", "provider-2", "client-2"] {
        assert_eq!(
            net.until(name, "the epoch", |s| s["epoch"] == next && s["serving"] == true)["epoch"],
            next
        );
    }
    net.send("client-1", "client-2", b"through the revised network");
    assert_eq!(net.recv("client-2"), b"through the revised network");
    assert!(says(&net.status("mix-1-2"), "not admitted"));
}

#[test]
fn a_client_that_has_only_early_documents_still_gets_through_a_removed_mix() {
    let mut net = Net::init(&format!("{ONE_LAYER} --providers 1 --clients 1 --epoch 8s"));
    net.start_all_but(&["client-1"]);
    net.until("authority", "documents ahead", |s| {
        number(&s["topology_until"]) >= number(&s["epoch"]) + 3
    });
    net.expel("authority", "mix-1-2");
    net.reload("authority");
    net.until("mix-1-2", "its removal", |s| says(s, "does not list this node"));

    let mirror = net.path("early");
    std::fs::create_dir(&mirror).unwrap();
    let epoch = net.epoch_at("authority");
    for name in [epoch, epoch + 1].map(|epoch| format!("{epoch}.topology")) {
        std::fs::copy(net.path("authority/state/topology").join(&name), mirror.join(name)).unwrap();
    }
    net.edit("client-1", "authority = ", "mirrors = ['../early'] # not ");
    let before = number(&net.status("mix-1-2")["forwarded"]);
    net.start("client-1");
    net.until("mix-1-2", "the client's packets", |s| number(&s["forwarded"]) > before + 20);
    net.see_loops_return("client-1", 2);
}

#[test]
fn a_provider_that_was_down_is_back_in_the_next_epoch_and_in_every_early_document() {
    const SECONDS: u64 = 6;
    let mut net = Net::init(&format!("{ONE_LAYER} --mixes-per-layer 1 --epoch {SECONDS}s"));
    net.start_all_but(&[]);
    net.kill("provider-2");
    let without = net.until_revision("mix-1-1", "its absence", |d| !lists(d, "provider-2"));
    let far_off = number(&without["epoch"]) + 3;
    net.until("authority", "an early document", |s| number(&s["topology_until"]) >= far_off);
    assert!(lists(&net.document("authority", &far_off.to_string()).unwrap(), "provider-2"));
    net.start("provider-2");
    let back = net.until_revision("mix-1-1", "its return", |d| lists(d, "provider-2"));
    assert!(number(&back["epoch"]) < far_off);
}
