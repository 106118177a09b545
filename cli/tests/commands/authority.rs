//! What an authority's driver does: its signals, its requests to peers, and its start-up.

use loopmix_base::disk::files;
use loopmix_testkit::Signal;

use crate::support::net::{Net, TINY_NET, number};

#[test]
fn sighup_reloads_the_config_unless_it_is_bad() {
    let mut net = Net::init(TINY_NET);
    let newcomer = net.expel("authority", "mix-1-1");
    net.start("authority");
    net.admit("authority", &newcomer);
    net.edit("authority", "layers = 1", "layers = one");
    net.reload("authority");
    net.process("authority").wait_for_log("keeping the old config");
    net.edit("authority", "layers = one", "layers = 1");
    assert!(net.status("authority")["nodes"]["mix-1-1"].is_null());

    net.reload("authority");
    net.until("authority", "the new mix", |s| s["nodes"]["mix-1-1"] == false);
}

#[test]
fn three_authorities_vote_over_http_and_two_go_on_while_one_is_frozen() {
    let mut net = Net::init(&format!("{TINY_NET} --authorities 3 --epoch 4s"));
    net.start_all_but(&[]);
    net.process("authority-3").signal(Signal::SIGSTOP);
    // The frozen one may have voted on the next document already.
    let last = number(&net.status("authority")["epoch"]) + 4;
    net.until("mix-1-1", "a document of the two", |s| number(&s["topology_until"]) > last);
}

#[test]
fn a_restored_authority_takes_its_documents_back_from_the_nodes_or_a_mirror() {
    let mut net =
        Net::init("--epoch 6s --layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 10ms");
    net.start_all_but(&[]);
    let folder = net.path("authority/state/topology");
    for has_mirror in [false, true] {
        let held = net.until("mix-1-1", "documents ahead", |s| {
            s["topology_until"].as_u64() == Some(number(&s["epoch"]) + 3)
        });
        net.kill("authority");
        let name = format!("{}.topology", held["topology_until"]);
        let signed = std::fs::read(folder.join(&name)).unwrap();
        std::fs::rename(&folder, net.path(&format!("authority/copy-{has_mirror}"))).unwrap();
        std::fs::remove_file(net.path("authority/state/last-signed")).unwrap();
        if has_mirror {
            net.nodes().iter().for_each(|node| net.kill(node));
            net.edit("authority", "listen =", "mirrors = ['copy-true']\nlisten =");
        } else {
            // So a document that it signed again would differ.
            net.edit("authority", "\"10ms\"", "\"11ms\"");
        }
        net.start("authority");
        net.until("authority", "the last document", |s| {
            s["topology_until"].as_u64() >= held["topology_until"].as_u64()
        });
        assert!(
            std::fs::read(folder.join(&name)).unwrap() == signed
                && files::by_epoch(&folder).len() > 1
        );
    }
}
