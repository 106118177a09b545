//! Mail that waits at a provider whose store fails over, or whose clock is wrong.

use std::time::Duration;

use loopmix_whole_network::StoreState;

use crate::support::mail::{ANN, BEN, MAIL_NET, binary};
use crate::support::{Net, number};

const PROVIDER: &str = "provider-2";
const SECOND: Duration = Duration::from_secs(1);
const FORTY_DAYS_MS: i64 = 40 * 86_400_000;

fn net() -> Net {
    let mut net = Net::init(MAIL_NET);
    // It then trusts its clock after a minute.
    net.edit(PROVIDER, "[users]", "[users]\nexpiry = \"4m\"");
    net.start_all_but(&[]);
    net
}

/// Freezes Ben, and waits until `count` messages for him have left the mixes and could be stored.
fn leave_mail(net: &mut Net, count: usize, seed: usize) -> Vec<Vec<u8>> {
    net.freeze(BEN);
    let bodies = Vec::from_iter((seed..seed + count).map(|seed| binary(100, seed)));
    bodies.iter().for_each(|body| net.post(ANN, BEN, body));
    net.see_all_sent(ANN);
    net.sleep(8 * SECOND);
    bodies
}

/// Ann is away meanwhile, so that no late spare makes up for what the provider has lost.
fn collect(net: &mut Net, bodies: Vec<Vec<u8>>) {
    net.kill(ANN);
    net.thaw(BEN);
    net.expect_once(BEN, bodies);
    net.start(ANN);
    net.until(ANN, "service", |status| status["serving"] == true);
}

#[test]
fn new_mail_arrives_after_a_failover_to_a_standby_that_was_behind() {
    let mut net = net();
    net.detach_standby(PROVIDER).unwrap();
    let forgotten = leave_mail(&mut net, 40, 0);
    collect(&mut net, forgotten);
    net.fail_over(PROVIDER).unwrap();
    let new = leave_mail(&mut net, 10, 100);
    collect(&mut net, new);
}

#[test]
fn mail_that_a_failover_brings_back_hides_no_new_mail() {
    let mut net = net();
    let brought_back = leave_mail(&mut net, 60, 0);
    net.detach_standby(PROVIDER).unwrap();
    collect(&mut net, brought_back);
    net.fail_over(PROVIDER).unwrap();
    let new = leave_mail(&mut net, 1, 100);
    collect(&mut net, new);
}

#[test]
fn the_operator_is_told_what_a_failover_has_lost() {
    let mut net = net();
    net.detach_standby(PROVIDER).unwrap();
    let on_standby = net.stored_at(PROVIDER);
    leave_mail(&mut net, 3, 0);
    let lost = net.stored_at(PROVIDER) - on_standby;
    net.fail_over(PROVIDER).unwrap();
    net.wait_for_log(PROVIDER, &format!("has lost about {lost} packets"));
    assert_eq!(number(&net.status(PROVIDER)["mail"]["lost"]), lost);
}

#[test]
fn a_clock_that_is_far_ahead_for_a_moment_expires_nothing() {
    let mut net = net();
    let bodies = leave_mail(&mut net, 3, 0);
    net.sleep(60 * SECOND);
    // At every phase of the provider's timers.
    for _ in 0..200 {
        net.step_clock(PROVIDER, FORTY_DAYS_MS);
        net.sleep(Duration::from_millis(150));
        net.step_clock(PROVIDER, -FORTY_DAYS_MS);
        net.sleep(Duration::from_millis(170));
    }
    assert_eq!(net.status(PROVIDER)["mail"]["expired"], 0);
    collect(&mut net, bodies);
}

#[test]
fn mail_that_is_stored_while_the_clock_is_far_behind_is_not_taken_for_old() {
    for restarts in [false, true] {
        let mut net = net();
        net.set_store(PROVIDER, StoreState::Stalled);
        let bodies = leave_mail(&mut net, 3, 0);
        net.step_clock(PROVIDER, -FORTY_DAYS_MS);
        if restarts {
            net.kill(PROVIDER);
        }
        net.set_store(PROVIDER, StoreState::Sound);
        if restarts {
            net.start(PROVIDER);
        }
        net.sleep(2 * SECOND);
        net.step_clock(PROVIDER, FORTY_DAYS_MS);
        net.sleep(70 * SECOND);
        assert_eq!(net.status(PROVIDER)["mail"]["expired"], 0);
        collect(&mut net, bodies);
    }
}
