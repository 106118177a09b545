//! A node's epochs, and what its loops tell it.

use std::time::Duration;

use loopmix_base::disk::files;
use serde_json::json;

use crate::support::{Net, number};

#[test]
fn ten_epoch_changes_lose_nothing_and_leave_no_old_keys() {
    let mut net = Net::init("--epoch 5s --mean-delay 20ms --loop-rate 5 --mixes-per-layer 1");
    net.start_all_but(&[]);
    net.nodes().iter().for_each(|name| net.see_loops_return(name, 10));
    let before = Vec::from_iter(net.nodes().iter().map(|name| net.status(name)));
    let first = net.epoch_at("mix-1-1");
    net.sleep(Duration::from_secs(50));
    for (name, before) in net.nodes().iter().zip(before) {
        let status = net.status(name);
        assert_eq!(status["epoch"], first + 10);
        assert_eq!(status["dropped"], before["dropped"], "{name}");
        let loops = &status["loops"];
        assert!(number(&loops["sent"]) > 200, "{status}");
        assert_eq!(loops["lost"], before["loops"]["lost"], "{name}");
        for folder in ["run", "state/keys", "state/topology"] {
            let (oldest, path) = files::by_epoch(&net.path(name).join(folder)).remove(0);
            assert!(u64::from(oldest.0) >= first + 7, "{}", path.display());
        }
    }
}

#[test]
fn the_other_layers_name_a_mix_that_drops_traffic() {
    let mut net = Net::init("--layers 2 --mixes-per-layer 3 --providers 1 --mean-delay 10ms");
    net.start_all_but(&[]);
    net.freeze("mix-2-2");
    for name in ["mix-1-1", "mix-1-2", "mix-1-3", "provider-1"] {
        net.until(name, "the suspect", |s| s["loops"]["suspects"] == json!(["mix-2-2"]));
    }
}

#[test]
fn a_mix_whose_input_is_blocked_raises_the_alarm_and_more_cover_until_it_ends() {
    let mut net = Net::init("--layers 1 --mixes-per-layer 1 --providers 4 --mean-delay 10ms");
    net.start_all_but(&[]);
    net.see_loops_return("mix-1-1", 10);
    let most = ["provider-2", "provider-3", "provider-4"];
    most.iter().for_each(|name| net.freeze(name));
    let status = net.until("mix-1-1", "the alarm", |s| s["loops"]["alarm"] == true);
    assert_eq!((&status["loops"]["rate"], &status["alarms"]), (&json!(40.0), &json!(["loops"])));
    net.wait_for_log("mix-1-1", "ERROR loop alarm");

    most.iter().for_each(|name| net.thaw(name));
    let status = net.until("mix-1-1", "the alarm to clear", |s| s["loops"]["alarm"] == false);
    assert_eq!(status["loops"]["rate"], 10.0);
}
