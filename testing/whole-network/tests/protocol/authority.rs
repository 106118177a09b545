//! A lone authority that is down, has a new key, or is cut off from its nodes.

use std::fs;

use loopmix_base::disk::key_file;
use loopmix_crypto::SecureRng;
use loopmix_protocol::Identity;

use crate::support::documents::lists;
use crate::support::{Net, number};

const TINY: &str = "--layers 1 --mixes-per-layer 1 --providers 1 --mean-delay 10ms";

#[test]
fn nodes_outlast_the_authority_then_say_why_they_stopped_and_recover() {
    let mut net = Net::init(&format!("{TINY} --epoch 3s"));
    net.start_all_but(&[]);
    let last = number(&net.until_documents_ahead("mix-1-1")["topology_until"]);
    let document = net.path("authority").join(format!("state/topology/{last}.topology"));
    let signed = fs::read(&document).unwrap();
    net.restart("authority");
    net.until("authority", "its documents", |s| s["serving"] == true);
    assert_eq!(fs::read(&document).unwrap(), signed);
    net.until("mix-1-1", "a further document", |s| s["topology_until"] == last + 1);

    // Even a restart needs no authority, as the documents are kept on disk.
    net.kill("authority");
    net.restart("mix-1-1");
    net.see_loops_return("mix-1-1", 1);
    let stopped = net.until("mix-1-1", "the end of the documents", |s| s["serving"] == false);
    assert_eq!(stopped["epoch"], number(&stopped["topology_until"]) + 1);
    net.wait_for_log("mix-1-1", "no topology document for it: cannot fetch http://127.0.0.1");
    assert_eq!(stopped["alarms"][0], "not_serving");

    net.start("authority");
    net.until("mix-1-1", "service", |s| s["serving"] == true);
    net.see_loops_return("mix-1-1", 10);
}

#[test]
fn a_layer_that_is_mostly_cut_off_stays_listed_until_its_operator_acts_and_then_clients_warn() {
    let mut net = Net::with_slow_clients(
        "--epoch 2s --layers 1 --mixes-per-layer 3 --providers 1 --clients 1 --mean-delay 10ms",
    );
    net.start_all_but(&[]);
    net.next_epoch("client-1");
    net.next_epoch("client-1");
    net.kill("mix-1-2");
    net.kill("mix-1-3");
    let alarmed = net.until("authority", "the alarm", |s| s["alarms"][0] == "layer_cut_off");
    assert!(alarmed["warnings"].to_string().contains("mix-1-2, mix-1-3"));
    let further = number(&alarmed["topology_until"]) + 1;
    let signed = net.wait_for("a further document", |net| net.document("authority", further));
    assert!(lists(&signed, "mix-1-2"));

    net.expel("authority", "mix-1-2");
    net.expel("authority", "mix-1-3");
    net.reload("authority").unwrap();
    net.until("client-1", "the warning", |s| {
        s["warnings"].to_string().contains("layer 1 has shrunk from 3 nodes to 1")
    });
    net.until("authority", "the alarm to clear", |s| s["alarms"][0].is_null());
}

const MEMBERS: [&str; 3] = ["mix-1-1", "provider-1", "client-1"];

/// A running network with long epochs, its authority's key, and a new identity.
fn before_a_new_key() -> (Net, String, Identity) {
    let mut net = Net::with_slow_clients(&format!("{TINY} --clients 1 --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    net.start_all_but(&[]);
    let old_key = net.status("authority")["identity"].to_string();
    (net, old_key, Identity::generate(&mut SecureRng::from_seed([1; 32])))
}

fn replace_identity(net: &mut Net, identity: &Identity, lost: &str) {
    net.kill("authority");
    let folder = net.path("authority");
    let lost = folder.join(lost);
    fs::remove_file(&lost).or_else(|_| fs::remove_dir_all(&lost)).unwrap();
    key_file::create_identity(&folder.join("state"), identity).unwrap();
    net.start("authority");
}

#[test]
fn an_authoritys_key_is_replaced_while_every_member_keeps_its_documents() {
    let (mut net, old_key, new) = before_a_new_key();
    let new_key = format!("\"{}\"", new.id());
    let both = format!("[{old_key}, {new_key}]");
    let epoch = net.epoch_at("authority");
    let document = net.document("client-1", epoch).unwrap();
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
    assert_eq!(net.document("client-1", epoch), Some(document));
    net.until("authority", "the nodes", |s| s["nodes"]["mix-1-1"] == true);
}

#[test]
fn after_the_loss_of_an_authority_a_new_one_serves_in_the_same_epoch_and_the_log_has_the_remedy() {
    let (mut net, old_key, new) = before_a_new_key();
    let new_key = format!("'{}'", new.id());
    replace_identity(&mut net, &new, "state");
    net.restart("mix-1-1");
    net.wait_for_log("mix-1-1", &format!("this authority's key is {}", new.id()));
    for name in &MEMBERS[..2] {
        net.edit(name, &old_key, &new_key);
        net.restart(name);
    }
    net.see_loops_return("mix-1-1", 2);

    fs::remove_dir_all(net.path("client-1").join("state/topology")).unwrap();
    net.restart("client-1");
    net.wait_for_log("client-1", "if an authority has a new key, put that under [network]");
    net.edit("client-1", &old_key, &new_key);
    net.restart("client-1");
    net.see_loops_return("client-1", 2);
}
