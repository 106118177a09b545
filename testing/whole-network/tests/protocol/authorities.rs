//! Three authorities, of which one is killed, cut off or lying.

use std::fs;

use loopmix_base::config::Role;
use loopmix_base::disk::{files, key_file};
use loopmix_whole_network::{Hosts, Impairment};
use serde_json::Value;

use crate::support::documents::lists;
use crate::support::{Net, number, says};

const THREE: &str = "--authorities 3 --layers 1 --mixes-per-layer 3 --providers 1 --clients 2 \
                     --mean-delay 10ms --loop-rate 2 --epoch 8s";

fn init() -> Net {
    let net = Net::with_slow_clients(THREE);
    for name in net.names(&[Role::Authority]) {
        net.edit(&name, "threshold", "epochs_ahead = 1\nthreshold");
    }
    net
}

fn has_alarm(status: &Value) -> bool {
    status["alarms"].to_string().contains("authority_failing")
}

/// The lines of an authority's config that name all three.
fn pins(net: &Net, authority: &str) -> String {
    let text = net.config(authority);
    text[text.find("authorities").unwrap()..text.find("\n[parameters]").unwrap()].into()
}

/// Waits until both clients are in an epoch that had no document before, and exchange mail in it.
/// Returns that epoch's early document, which they must share.
#[track_caller]
fn outlive_the_documents(net: &mut Net, authority: &str) -> Value {
    let unsigned = number(&net.status(authority)["topology_until"]) + 1;
    let [first, second] = ["client-1", "client-2"].map(|client| {
        net.until(client, "a new epoch", |s| {
            number(&s["epoch"]) >= unsigned && s["serving"] == true
        });
        net.document(client, unsigned).unwrap()
    });
    let body = format!("still there in epoch {unsigned}").into_bytes();
    net.post("client-1", "client-2", &body);
    assert_eq!(net.recv("client-2"), body);
    assert_eq!(first, second);
    first
}

#[test]
fn two_of_three_go_on_one_alone_signs_nothing_and_one_that_returns_catches_up() {
    let mut net = init();
    net.start_all_but(&[]);
    net.kill("authority");
    outlive_the_documents(&mut net, "authority-2");
    assert!(has_alarm(&net.status("authority-3")));
    for name in ["authority-2", "authority-3"] {
        net.expel(name, "mix-1-3");
        net.reload(name).unwrap();
    }
    net.until_revision("client-1", "the removal", |d| !lists(d, "mix-1-3"));

    net.kill("authority-2");
    let stuck = net.until("authority-3", "the cause", |s| {
        says(s, "1 of 3 authorities vote on it, and 2 must")
    });
    let ended = net.until("authority-3", "the end of the documents", |s| s["serving"] == false);
    assert_eq!(ended["topology_until"], stuck["topology_until"]);

    // It comes back with its identity alone.
    fs::remove_dir_all(net.path("authority").join("state/topology")).unwrap();
    net.start("authority");
    net.start("authority-2");
    assert!(!lists(&outlive_the_documents(&mut net, "authority-3"), "mix-1-3"));
    net.until("authority", "its recovery", |s| s["serving"] == true && !has_alarm(s));
}

#[test]
fn an_authority_that_is_cut_off_from_the_others_or_frozen_changes_nothing() {
    let mut net = init();
    // Members still reach it, and ask it first.
    let one = Hosts::named(&["authority"]);
    let others = Hosts::named(&["authority-2", "authority-3"]);
    for (from, to) in [(one.clone(), others.clone()), (others, one)] {
        net.impair(Impairment { from, to, loss: 1.0, ..Impairment::default() });
    }
    net.expel("authority", "mix-1-3");
    net.start("authority");
    net.start_all_but(&["authority"]);
    assert!(lists(&outlive_the_documents(&mut net, "authority-2"), "mix-1-3"));
    assert!(has_alarm(&net.status("authority")));

    net.freeze("authority");
    outlive_the_documents(&mut net, "authority-2");
}

#[test]
fn an_authority_that_equivocates_is_named_and_admits_removes_and_splits_nothing() {
    let mut net = init();
    for name in ["authority-2", "authority-3"] {
        net.expel(name, "mix-1-3");
    }
    net.add_twin("authority", "twin", &["authority-3", "client-2"]).unwrap();
    net.expel("authority", "mix-1-1");
    net.expel("twin", "mix-1-2");
    let unserved = ["authority", "twin", "mix-1-3"];
    unserved.iter().for_each(|name| net.start(name));
    net.start_all_but(&unserved);

    let early = outlive_the_documents(&mut net, "authority-2");
    let revised = net.until_revision("client-1", "a revision", |_| true);
    assert_eq!(net.revision("client-2", number(&revised["epoch"])), revised);
    for document in [early, revised] {
        assert_eq!(
            ["mix-1-1", "mix-1-2", "mix-1-3"].map(|name| lists(&document, name)),
            [true, true, false]
        );
    }
    assert_eq!(net.status("mix-1-3")["received"], 0);
    net.until("authority-2", "the liar's name", |s| {
        s["warnings"].to_string().contains("two different votes")
    });

    // Even with the list of authorities changed to itself alone, its documents convince nobody.
    net.edit("twin", &pins(&net, "twin"), "");
    net.restart("twin");
    let mirror = format!("[network]\nmirrors = ['http://{}']", net.socket_address("twin"));
    net.edit("client-1", "[network]", &mirror);
    net.restart("client-1");
    net.wait_for_log("client-1", "only 1 of the trusted authorities signed it, and 2 must");
}

#[test]
fn a_network_grows_from_one_authority_to_three_and_a_client_that_pins_one_keeps_working() {
    let mut net = Net::with_slow_clients(THREE);
    let three = pins(&net, "authority");
    let state = net.path("authority").join("state");
    let key = key_file::read_identity(&state).unwrap().id();
    let one = format!("authority = 'http://127.0.0.1:7400'\nauthority_key = '{key}'\n");
    let members = net.names(&[Role::Mix, Role::Provider, Role::Client]);
    members.iter().for_each(|name| net.edit(name, &three, &one));
    net.edit("authority", &three, "# alone\n");
    net.start_all_but(&["authority-2", "authority-3"]);

    for name in ["authority-2", "authority-3"] {
        let folder = net.path(name).join("state/topology");
        files::private_dir(&folder).unwrap();
        for (id, path) in files::documents_in(&state.join("topology")) {
            fs::copy(path, folder.join(id.file_name())).unwrap();
        }
        net.start(name);
    }
    net.edit("authority", "# alone\n", &three);
    net.reload("authority").unwrap();
    for name in members.iter().filter(|name| *name != "client-2") {
        net.edit(name, &one, &three);
        net.restart(name);
    }
    outlive_the_documents(&mut net, "authority-2");
}
