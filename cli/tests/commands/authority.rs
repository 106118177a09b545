//! An authority that is restored, has a new key, or is cut off from its nodes, with real processes.

use loopmix_base::disk::{files, key_file};
use loopmix_crypto::SecureRng;
use loopmix_protocol::Identity;

use crate::support::net::{Net, TINY_NET, number};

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

    net.expel("authority", "mix-1-2");
    net.expel("authority", "mix-1-3");
    net.reload("authority");
    net.until("client-1", "the warning", |s| {
        s["warnings"].to_string().contains("layer 1 has shrunk from 3 nodes to 1")
    });
    net.until("authority", "the alarm to clear", |s| s["alarms"][0].is_null());
}

const MEMBERS: [&str; 3] = ["mix-1-1", "provider-1", "client-1"];

/// A running network with long epochs, its authority's key, and a new identity.
fn before_a_new_key() -> (Net, String, Identity) {
    let mut net = Net::init(&format!("{TINY_NET} --clients 1 --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    net.start_all_but(&[]);
    let old_key = net.status("authority")["identity"].to_string();
    (net, old_key, Identity::generate(&mut SecureRng::new()))
}

fn replace_identity(net: &mut Net, identity: &Identity, lost: &str) {
    net.kill("authority");
    let lost = net.path("authority").join(lost);
    std::fs::remove_file(&lost).or_else(|_| std::fs::remove_dir_all(&lost)).unwrap();
    key_file::create_identity(&net.path("authority/state"), identity).unwrap();
    net.start("authority");
}

#[test]
fn an_authoritys_key_is_replaced_while_every_member_keeps_its_documents() {
    let (mut net, old_key, new) = before_a_new_key();
    let new_key = format!("\"{}\"", new.id());
    let both = format!("[{old_key}, {new_key}]");
    let epoch = net.epoch_at("authority").to_string();
    let document = net.document("client-1", &epoch);
    let change_keys = |net: &mut Net, from: &str, to: &str| {
        for name in MEMBERS {
            net.edit(name, from, to);
            net.restart(name);
            net.see_loops_return("client-1", 2);
        }
    };
    change_keys(&mut net, &old_key, &both);
    replace_identity(&mut net, &new, "state/identity.key");
    assert_eq!(net.status("authority")["serving"], true);
    change_keys(&mut net, &both, &new_key);
    assert_eq!(net.document("client-1", &epoch), document);
    net.until("authority", "the nodes", |s| s["nodes"]["mix-1-1"] == true);
}

#[test]
fn after_the_loss_of_an_authority_a_new_one_serves_in_the_same_epoch_and_the_log_has_the_remedy() {
    let (mut net, old_key, new) = before_a_new_key();
    replace_identity(&mut net, &new, "state");
    net.restart("mix-1-1");
    net.process("mix-1-1").wait_for_log(&format!("this authority's key is {}", new.id()));
    for name in &MEMBERS[..2] {
        net.edit(name, &old_key, &format!("'{}'", new.id()));
        net.restart(name);
    }
    net.see_loops_return("mix-1-1", 2);

    std::fs::remove_dir_all(net.path("client-1/state/topology")).unwrap();
    net.restart("client-1");
    net.process("client-1").wait_for_log("if an authority has a new key, put that under [network]");
    net.edit("client-1", &old_key, &format!("'{}'", new.id()));
    net.restart("client-1");
    net.see_loops_return("client-1", 2);
}
