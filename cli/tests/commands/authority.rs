//! An authority that is restored, or cut off from its nodes, with real processes.

use loopmix_disk::files;

use crate::support::net::{Net, number};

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

#[test]
fn a_layer_that_is_mostly_cut_off_stays_listed_until_its_operator_acts_and_then_clients_warn() {
    let mut net = Net::init(
        "--epoch 2s --layers 1 --mixes-per-layer 3 --providers 1 --clients 1 --mean-delay 10ms",
    );
    net.start_all_but(&[]);
    let is_listed = |net: &Net, epoch: u64, name: &str| {
        let document = std::fs::read_to_string(
            net.path(&format!("authority/state/topology/{epoch}.topology")),
        );
        document.unwrap().contains(name)
    };
    let first = number(&net.status("authority")["epoch"]);
    net.until("client-1", "a few epochs", |s| number(&s["epoch"]) > first + 1);
    net.kill("mix-1-2");
    net.kill("mix-1-3");
    let alarmed = net.until("authority", "the alarm", |s| s["alarms"][0] == "layer_cut_off");
    assert!(alarmed["warnings"].to_string().contains("mix-1-2, mix-1-3"));
    let signed = net.until("authority", "a further document", |s| {
        number(&s["topology_until"]) > number(&alarmed["topology_until"])
    });
    assert!(is_listed(&net, number(&signed["topology_until"]), "mix-1-2"));

    let admitted = std::fs::read_to_string(net.config("authority")).unwrap();
    let entries = admitted
        .split("[[node]]")
        .filter(|entry| !entry.contains("mix-1-2") && !entry.contains("mix-1-3"));
    std::fs::write(net.config("authority"), Vec::from_iter(entries).join("[[node]]")).unwrap();
    net.process("authority").signal(loopmix_testkit::Signal::SIGHUP);
    net.until("client-1", "the warning", |s| {
        s["warnings"].to_string().contains("layer 1 has shrunk from 3 nodes to 1")
    });
    net.until("authority", "the alarm to clear", |s| s["alarms"][0].is_null());
}
