//! Clients whose own clock, or whose provider's, is wrong for a time.

use std::time::Duration;

use crate::support::mail::{ANN, BEN, MAIL_NET};
use crate::support::{Net, number, says};

const PROVIDER: &str = "provider-1";
const HOUR_MS: i64 = 3_600_000;
const MOMENT: Duration = Duration::from_secs(3);

fn running() -> Net {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net
}

#[test]
fn a_client_is_back_within_seconds_of_a_clock_being_put_right() {
    let mut net = running();
    for host in [PROVIDER, ANN] {
        for step in [20_000, HOUR_MS / 12, HOUR_MS, 960 * HOUR_MS].into_iter().flat_map(|s| [-s, s])
        {
            net.step_clock(host, step);
            net.sleep(MOMENT);
            net.step_clock(host, -step);
            net.sleep(2 * MOMENT);
            let status = net.status(ANN);
            assert_eq!(status["serving"], true, "{host} by {step}: {}", status["problem"]);
            assert!(!status["warnings"].to_string().contains("clock"), "{host} by {step}");
        }
    }
    net.post(ANN, BEN, b"back");
    assert_eq!(net.recv(BEN), b"back");
}

#[test]
fn a_client_blames_its_providers_clock_and_keeps_its_mail_and_its_pace() {
    let sent_during = |step| {
        let mut net = running();
        net.step_clock(PROVIDER, step);
        net.sleep(MOMENT);
        net.post(ANN, BEN, b"held");
        net.sleep(4 * MOMENT);
        let status = net.status(ANN);
        assert_eq!(
            says(&status, "the provider's clock is 60 minutes behind"),
            step != 0,
            "{status}"
        );
        assert_eq!(number(&status["held"]) > 0, step != 0);
        net.step_clock(PROVIDER, -step);
        assert_eq!(net.recv(BEN), b"held");
        number(&status["forwarded"])
    };
    assert_eq!(sent_during(-HOUR_MS), sent_during(0));
}

#[test]
fn a_client_that_follows_its_provider_says_whose_clock_is_off() {
    for (host, words) in [(PROVIDER, "the provider's clock is"), (ANN, "this host's clock is")] {
        let mut net = running();
        net.step_clock(host, 10_000);
        let status = net.until(ANN, words, |s| s["warnings"].to_string().contains(words));
        assert_eq!(status["serving"], true);
    }
}
