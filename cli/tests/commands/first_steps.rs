//! What a newcomer types, and what a new node says.

use crate::support::net::{Net, TINY_NET};
use crate::support::{loopmix, run};

#[test]
fn a_node_that_awaits_admission_says_so_first_and_its_entry_admits_it() {
    let mut net = Net::init(TINY_NET);
    let expelled = net.expel("authority", "mix-1-1");
    let identity = run(loopmix("identity --json -c").arg(net.path("mix-1-1")), b"").json();
    let entry = identity["entry"].as_str().unwrap();
    assert!(entry.contains(expelled.trim()), "{entry} {expelled}");
    net.names.clone().iter().for_each(|name| net.start(name));
    let is_first =
        |s: &serde_json::Value| s["problem"].to_string().starts_with("\"this node is not admitted");
    assert_eq!(net.until("mix-1-1", "the cause", is_first)["identity"], identity["identity"]);
    let shown = run(&mut net.verb("status", "mix-1-1"), b"");
    assert!(shown.text().starts_with("PROBLEM:        this node is not admitted"));

    net.admit("authority", entry);
    net.reload("authority");
    net.until("mix-1-1", "service", |s| s["serving"] == true);
}

#[test]
fn a_stopped_authority_and_client_show_what_others_need_of_them() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let last_word = |verb, name| {
        run(&mut net.verb(verb, name), b"").text().split_whitespace().last().unwrap().to_owned()
    };
    let config = std::fs::read_to_string(net.config("mix-1-1")).unwrap();
    assert!(
        config.contains(&format!("authority_key = \"{}\"", last_word("identity", "authority")))
    );
    assert_eq!(last_word("identity", "client-1"), last_word("address --account-key", "client-1"));
}

#[test]
fn seconds_may_have_a_unit_and_a_host_name_is_refused_with_the_remedy() {
    assert!(run(&mut loopmix("bench unwrap --json --seconds 100ms"), b"").json().is_object());
    for verb in ["demo", "bench forward", "bench memory", "bench mailbox", "bench poisson"] {
        run(&mut loopmix(&format!("{verb} --seconds 4parsecs")), b"").failed(2, &["such as 4s"]);
    }
    let words = ["an IP address and a port", "host name"];
    run(&mut loopmix("init unused --address mix.example:7400"), b"").failed(2, &words);
    let net = Net::init(TINY_NET);
    net.edit("mix-1-1", "runtime_dir", "address = 'mix.example:7400'\nruntime_dir");
    run(&mut net.verb("check", "mix-1-1"), b"").failed(2, &words);
}

#[test]
fn a_new_network_has_the_delay_that_plan_advises() {
    let plan = run(&mut loopmix("plan --users 1000 --core-rate 50000 --json"), b"").json();
    assert_eq!(
        (&plan["warnings"], &plan["mean_delay_ms"]),
        (&serde_json::json!([]), &400.0.into())
    );
    let hasty = run(&mut loopmix("plan --users 1000 --core-rate 50000 --latency 200ms"), b"");
    hasty.failed(0, &["--latency 1s600ms"]);

    let dir = tempfile::tempdir().unwrap();
    run(loopmix("init --role authority").arg(dir.path()), b"").text();
    let settings = run(loopmix("check -c").arg(dir.path()), b"");
    assert!(
        settings.text().contains("mean_delay = \"400ms\"") && !settings.text().contains("advised")
    );
}

#[test]
fn what_is_mistaken_for_an_account_key_or_a_csv_file_is_named() {
    let net = Net::init(&format!("{TINY_NET} --clients 1"));
    let of_client = |verb| run(&mut net.verb(verb, "client-1"), b"");
    let identity = of_client("identity --json").json()["identity"].clone();
    assert!(!of_client("identity").text().contains(identity.as_str().unwrap()));
    let address = of_client("address").text().trim().to_owned();
    run(net.verb("user add bob", "provider-1").arg(&address), b"").failed(2, &["a mail address"]);

    let import = |file: &[u8]| run(&mut net.verb("user import -", "provider-1"), file);
    import(format!("name,key\nbob,{address}\n").as_bytes())
        .failed(1, &["line 2", "a mail address"]);
    import(b"PK\x03\x04\x14\x00").failed(1, &["workbook", "CSV"]);
    let imported = import(format!("name,key\nbob,{}\n", "09".repeat(32)).as_bytes());
    assert_eq!(imported.text(), "Imported 1 user(s).\n");
}
