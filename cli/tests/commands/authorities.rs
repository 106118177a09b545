//! Three authorities, of which one is killed, cut off or lying, with real processes.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use loopmix_base::http::{self, Method, Request, Response, Server, StatusCode};
use loopmix_directory::WebClient;
use loopmix_testkit::Signal;
use serde_json::Value;

use crate::support::documents::lists;
use crate::support::net::{Net, number};

const THREE: &str = "--authorities 3 --layers 1 --mixes-per-layer 3 --providers 1 --clients 2 --mean-delay 10ms --epoch 8s";

fn has_alarm(status: &Value) -> bool {
    status["alarms"].to_string().contains("authority_failing")
}

/// Waits until both clients are in an epoch that had no document before, and exchange mail in it.
/// Returns that epoch's early document, which they must share.
#[track_caller]
fn outlive_the_documents(net: &Net, authority: &str) -> Value {
    let unsigned = number(&net.status(authority)["topology_until"]) + 1;
    let documents = ["client-1", "client-2"].map(|client| {
        net.until(client, "a new epoch", |s| {
            number(&s["epoch"]) >= unsigned && s["serving"] == true
        });
        net.document(client, &unsigned.to_string()).unwrap()
    });
    net.send("client-1", "client-2", b"still there");
    assert_eq!(net.recv("client-2"), b"still there");
    assert_eq!(documents[0], documents[1]);
    documents[0].clone()
}

fn init(flags: &str) -> Net {
    let net = Net::init(flags);
    for name in ["authority", "authority-2", "authority-3"] {
        net.edit(name, "threshold", "epochs_ahead = 1\nthreshold");
    }
    net
}

#[test]
fn two_of_three_go_on_one_alone_signs_nothing_and_one_that_returns_catches_up() {
    let mut net = init(THREE);
    net.start_all_but(&[]);
    net.kill("authority");
    outlive_the_documents(&net, "authority-2");
    assert!(has_alarm(&net.status("authority-3")));
    for name in ["authority-2", "authority-3"] {
        net.expel(name, "mix-1-3");
        net.reload(name);
    }
    net.until_revision("client-1", "the removal", |d| !lists(d, "mix-1-3"));

    net.kill("authority-2");
    let stuck = net.until("authority-3", "the cause", |s| {
        s["problem"].to_string().contains("1 of 3 authorities vote on it, and 2 must")
    });
    net.until("authority-3", "the end of the documents", |s| s["serving"] == false);
    assert_eq!(net.status("authority-3")["topology_until"], stuck["topology_until"]);

    // It comes back with its identity alone.
    std::fs::remove_dir_all(net.path("authority/state/topology")).unwrap();
    net.start("authority");
    net.start("authority-2");
    assert!(!lists(&outlive_the_documents(&net, "authority-3"), "mix-1-3"));
    net.until("authority", "its recovery", |s| s["serving"] == true && !has_alarm(s));
}

#[test]
fn an_authority_that_is_cut_off_from_the_others_or_frozen_changes_nothing() {
    let mut net = init(THREE);
    // Members still reach it, and ask it first.
    let url = |offset| format!("http://{}\"", net.ports.address(offset));
    for (name, peer) in [("authority", 1), ("authority", 2), ("authority-2", 0), ("authority-3", 0)]
    {
        net.edit(name, &url(peer), &url(peer + 90));
    }
    net.expel("authority", "mix-1-3");
    net.start("authority");
    net.start_all_but(&["authority"]);
    assert!(lists(&outlive_the_documents(&net, "authority-2"), "mix-1-3"));
    assert!(has_alarm(&net.status("authority")));

    net.process("authority").signal(Signal::SIGSTOP);
    outlive_the_documents(&net, "authority-2");
}

/// Stands at the first authority's port, and passes each GET to one of two twins in turn.
fn equivocate(net: &Net, twins: [String; 2]) -> Server {
    let web = WebClient::new(None).unwrap();
    let turn = AtomicUsize::new(0);
    let pass_on = move |request: Request| {
        let at = |twin: &String| format!("{twin}{}", request.path).parse().unwrap();
        if request.method == Method::POST {
            twins.iter().for_each(|twin| drop(web.post(&at(twin), &request.body)));
            return Response::text(StatusCode::OK, "accepted\n");
        }
        let is_vote = request.path.ends_with("/vote");
        let twin = &twins[turn.load(Relaxed) % 2];
        match web.get(&at(twin), 1 << 20) {
            Ok(Some(body)) => {
                turn.fetch_add(is_vote.into(), Relaxed);
                Response::text(StatusCode::OK, body)
            }
            _ => Response::text(StatusCode::NOT_FOUND, ""),
        }
    };
    Server::start(http::listen(net.ports.address(0)).unwrap(), pass_on).unwrap()
}

#[test]
fn an_authority_that_equivocates_is_named_and_admits_removes_and_splits_nothing() {
    let mut net = init(THREE);
    for name in ["authority-2", "authority-3"] {
        net.expel(name, "mix-1-3");
    }
    std::fs::create_dir(net.path("twin")).unwrap();
    std::fs::copy(net.config("authority"), net.config("twin")).unwrap();
    let identity =
        loopmix_base::disk::key_file::read_identity(&net.path("authority/state")).unwrap();
    loopmix_base::disk::key_file::create_identity(&net.path("twin/state"), &identity).unwrap();
    let twins =
        [("authority", "mix-1-1", 90), ("twin", "mix-1-2", 91)].map(|(name, victim, offset)| {
            let address = net.ports.address(offset);
            net.edit(
                name,
                &format!("listen = \"{}\"", net.ports.address(0)),
                &format!("listen = '{address}'"),
            );
            net.expel(name, victim);
            net.start(name);
            format!("http://{address}")
        });
    let _front = equivocate(&net, twins);
    net.start("mix-1-3");
    net.start_all_but(&["authority", "mix-1-3"]);

    let early = outlive_the_documents(&net, "authority-2");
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
    net.kill("twin");
    let text = std::fs::read_to_string(net.config("twin")).unwrap();
    let pins = &text[text.find("authorities").unwrap()..text.find("[parameters]").unwrap()];
    net.edit("twin", pins, "");
    net.start("twin");
    net.edit(
        "client-1",
        "[network]",
        &format!("[network]\nmirrors = ['http://{}']", net.ports.address(91)),
    );
    net.restart("client-1");
    net.process("client-1").wait_for_log("only 1 of the trusted authorities signed it, and 2 must");
}

#[test]
fn a_network_grows_from_one_authority_to_three_and_a_client_that_pins_one_keeps_working() {
    let mut net = Net::init(THREE);
    let text = std::fs::read_to_string(net.config("authority")).unwrap();
    let three = &text[text.find("authorities").unwrap()..text.find("\n[parameters]").unwrap()];
    let key =
        loopmix_base::disk::key_file::read_identity(&net.path("authority/state")).unwrap().id();
    let one = format!("authority = 'http://{}'\nauthority_key = '{key}'\n", net.ports.address(0));
    let members = [net.nodes(), vec!["client-1".into(), "client-2".into()]].concat();
    members.iter().for_each(|name| net.edit(name, three, &one));
    net.edit("authority", three, "# alone\n");
    net.start_all_but(&["authority-2", "authority-3"]);

    for name in ["authority-2", "authority-3"] {
        let folder = net.path(name).join("state/topology");
        loopmix_base::disk::files::private_dir(&folder).unwrap();
        for (id, path) in
            loopmix_base::disk::files::documents_in(&net.path("authority/state/topology"))
        {
            std::fs::copy(path, folder.join(id.file_name())).unwrap();
        }
        net.start(name);
    }
    net.edit("authority", "# alone\n", three);
    net.reload("authority");
    for name in members.iter().filter(|name| *name != "client-2") {
        net.edit(name, &one, three);
        net.restart(name);
    }
    outlive_the_documents(&net, "authority-2");
}
