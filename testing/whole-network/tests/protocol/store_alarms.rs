//! What a provider says while a call of its store hangs.

use std::time::Duration;

use loopmix_whole_network::StoreState;

use crate::support::Net;
use crate::support::mail::MAIL_NET;

const PROVIDER: &str = "provider-2";

#[test]
fn a_hung_disk_is_named_until_it_answers() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[]);
    net.set_store(PROVIDER, StoreState::Stalled);
    net.wait_for_log(PROVIDER, "mail.db has kept the store writer waiting");
    net.sleep(Duration::from_secs(10));
    let status = net.status(PROVIDER);
    assert_eq!(status["alarms"][0], "store");
    assert!(status["mail"]["problem"].to_string().contains("check its disk"), "{status}");

    net.set_store(PROVIDER, StoreState::Sound);
    net.wait_for_log(PROVIDER, "takes mail again");
    net.sleep(Duration::from_secs(1));
    assert_eq!(net.status(PROVIDER)["alarms"].to_string(), "[]");
}
