//! Getting out of a full disk, on real processes.

use loopmix_testkit::{Signal, eventually, fill_disk, on_small_disk};

use crate::support::net::{Net, TINY_NET, number};
use crate::support::run;

#[test]
fn a_user_collects_all_mail_from_a_provider_that_restarts_on_a_full_disk() {
    let mut net = Net::init(&format!("{TINY_NET} --clients 2 --epoch 7d"));
    net.nodes().iter().for_each(|name| net.edit(name, "max_rate = ", "max_rate = 1 # not "));
    net.edit("authority", "payload_rate = 20", "payload_rate = 80");
    let state = net.path("provider-1/state");
    on_small_disk(&state.clone(), 4 << 10, move || {
        net.start_all_but(&["client-2"]);
        let body = vec![7; 60_000];
        net.send("client-1", "client-2", &body);
        net.until("client-1", "an empty queue", |s| s["held"] == 0);
        eventually("stored mail", || net.stored_for("provider-1", "client-2") > 60);
        net.process("provider-1").signal(Signal::SIGTERM);
        net.process("provider-1").wait();

        fill_disk(&state);
        net.start("provider-1");
        fill_disk(&state);
        net.start("client-2");
        assert!(net.recv("client-2") == body);
        net.until("provider-1", "an empty store", |s| number(&s["mail"]["stored"]) < 10);
        run(&mut net.verb("user remove client-2", "provider-1"), b"").text();
    });
}
