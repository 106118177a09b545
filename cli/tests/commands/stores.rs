//! Accounts in bulk, and providers on PostgreSQL.

use std::fs;

use crate::support::mail::{MAIL_NET, binary};
use crate::support::net::{Net, number};
use crate::support::{Ran, loopmix, run};
use loopmix_testkit::{Postgres, Signal, eventually};
use serde_json::Value;

const ANN: &str = "client-1";
const BEN: &str = "client-2";

fn import(net: &Net, content: impl AsRef<[u8]>) -> Ran {
    fs::write(net.path("users.csv"), content).unwrap();
    run(net.verb("user import", "provider-1").arg(net.path("users.csv")), b"")
}

fn export(net: &Net) -> String {
    run(&mut net.verb("user export", "provider-1"), b"").text().into()
}

fn key(digit: char) -> String {
    format!("{digit}a").repeat(32)
}

#[test]
fn an_import_reads_what_spreadsheets_save_and_an_export_holds_no_formula() {
    let [one, two, three] = ['1', '2', '3'].map(key);
    let net = Net::init("");
    import(&net, format!("name,key\n\"Zoë, K\",{one}\n=1+1,{two}\n'tis;=2,{three}\n")).text();
    let exported = export(&net);
    assert!(
        exported.contains("\n\"'=1+1\",") && exported.contains("\n\"''tis;=2\","),
        "{exported}"
    );

    let saved = format!(
        "\u{feff}Users;;\r\n\r\nNote; Account Key ;NAME\r\nx;{};Zoë, K\r\n;;\r\n;{two}; '=1+1\r\n;{three};\"'tis;=2\"",
        one.to_uppercase()
    );
    let utf16 = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
    for content in [saved.into_bytes(), utf16, exported.clone().into_bytes()] {
        let other = Net::init("");
        import(&other, content).text();
        assert_eq!(export(&other), exported);
    }
}

#[test]
fn a_bad_row_is_named_by_its_line_and_nothing_is_imported() {
    let [one, two, three] = ['1', '2', '3'].map(key);
    let net = Net::init("");
    import(&net, format!("name,key\nann,{one}")).text();
    let before = export(&net);
    for (row, words) in [
        ("cleo,1.2E+63".into(), "hex digit"),
        (format!(",{three}"), "name"),
        (format!("Smith, Cleo,{three}"), "more cells"),
        (format!("ben,{three}"), "line 2 has the same"),
        (format!("ann,{three}"), "another key"),
        (format!("cleo,{one}"), "as \"ann\""),
        (format!("cleo,{}", "0".repeat(64)), "low order"),
    ] {
        import(&net, format!("name,key\r\nben,{two}\r\n\r\n{row}\r\n"))
            .failed(1, &["users.csv, line 4", words, "nothing was imported"]);
    }
    import(&net, format!("ben,{two}")).failed(1, &["no header"]);
    assert_eq!(export(&net), before);
}

#[test]
fn an_import_is_live_and_usage_is_counted() {
    let mut net = Net::init(MAIL_NET);
    net.edit("provider-1", "[dataplane]", "[users]\nusage_interval = \"1s\"\n\n[dataplane]");
    let sheet = export(&net);
    run(&mut net.verb("user remove client-1", "provider-1"), b"").text();
    net.start_all_but(&[ANN]);
    net.start(ANN);
    import(&net, sheet).text();
    net.see_loops_return(ANN, 3);
    eventually("totals", || {
        let user = &run(&mut net.verb("user list --json", "provider-1"), b"").json()["users"][0];
        number(&user["sent"]) > number(&user["received"]) && number(&user["received"]) >= 3
    });
}

/// Moves both providers to one database.
fn on_postgresql(net: &Net, server: &Postgres, more: &str) {
    for name in ["provider-1", "provider-2"] {
        net.edit(
            name,
            "[dataplane]",
            &format!("[users]\nstore = \"{}\"\n{more}\n[dataplane]", server.url()),
        );
        assert!(!run(&mut net.verb("check", name), b"").text().contains(Postgres::PASSWORD));
        assert!(run(&mut net.verb("user migrate", name), b"").text().starts_with("Moved 1 "));
    }
}

#[test]
fn a_provider_whose_rows_are_gone_from_postgresql_does_not_start() {
    let Some(server) = Postgres::start() else { return };
    let net = Net::init(MAIL_NET);
    on_postgresql(&net, &server, "");
    let backup = run(net.verb("backup", "provider-1").arg(net.path("backup")), b"");
    backup.failed(0, &["pg_dump"]);
    server.sql("DROP SCHEMA public CASCADE; CREATE SCHEMA public");
    run(&mut net.verb("run", "provider-1"), b"").failed(1, &["none of this provider's accounts"]);
}

#[test]
fn crashes_of_the_database_under_load_lose_no_mail_and_repeat_none() {
    let Some(mut server) = Postgres::start() else { return };
    let mut net = Net::init(MAIL_NET);
    on_postgresql(&net, &server, "");
    net.start_all_but(&[]);
    net.see_loops_return(ANN, 2);
    let mut bodies = Vec::from_iter((0..20).map(|seed| binary(8000, seed)));
    bodies.iter().for_each(|body| net.send(ANN, BEN, body));
    let mut received = Vec::new();
    for _ in 0..2 {
        received.push(net.recv(BEN));
        server.crash();
        let down =
            net.until("provider-2", "the alarm", |s| s["alarms"].to_string().contains("store"));
        // Relaying goes on, and pulls are answered.
        net.see_loops_return("mix-1-1", 2);
        net.until("provider-2", "pulls", |s| {
            number(&s["mail"]["pulls"]) > number(&down["mail"]["pulls"]) + 3
        });
        assert_eq!(net.status(BEN)["serving"], true);
        server.resume();
        net.until("provider-2", "recovery", |s| {
            s["mail"].get("problem").is_some_and(Value::is_null)
        });
    }
    received.extend((2..20).map(|_| net.recv(BEN)));
    received.sort();
    bodies.sort();
    assert!(received == bodies);
    net.expect_nothing_more(BEN);
    assert_eq!(net.status("provider-2")["dropped"]["store_failed"], 0);
}

#[test]
fn a_buffer_that_overflows_is_counted_and_a_host_can_be_replaced() {
    let Some(mut server) = Postgres::start() else { return };
    let mut net = Net::init(&format!("{MAIL_NET} --epoch 2s"));
    net.start_all_but(&[BEN]);
    net.send(ANN, BEN, b"from before the move");
    eventually("the mail", || net.stored_for("provider-2", BEN) == 1);
    for name in ["provider-1", "provider-2"] {
        net.process(name).signal(Signal::SIGTERM);
        net.process(name).wait();
    }
    on_postgresql(&net, &server, "buffer = 4");
    net.start("provider-1");
    net.start("provider-2");
    net.see_loops_return(ANN, 2);
    server.crash();
    // An online user needs no store, so it takes an offline one to fill the buffer.
    net.see_loops_return(ANN, 2);
    net.send(ANN, BEN, &binary(8000, 1));
    net.until("provider-2", "overflow", |s| {
        number(&s["dropped"]["store_behind"]) > 0 && s["alarms"].to_string().contains("store")
    });
    server.resume();

    net.kill("provider-2");
    let identity = fs::read(net.path("provider-2/state/identity.key")).unwrap();
    ["state", "run"]
        .iter()
        .for_each(|folder| fs::remove_dir_all(net.path("provider-2").join(folder)).unwrap());
    fs::create_dir(net.path("provider-2/state")).unwrap();
    fs::write(net.path("provider-2/state/identity.key"), identity).unwrap();
    net.start("provider-2");
    net.start(BEN);
    assert_eq!(net.recv(BEN), b"from before the move");
}

#[test]
fn the_benchmark_gets_everything_back_and_leaves_nothing_behind() {
    let bench = |store: &str| {
        let report = run(
            &mut loopmix(&format!(
                "bench mailbox --users 5000 --seconds 0.01 --json --store {store}"
            )),
            b"",
        )
        .json();
        assert!(report["users"] == 5000 && report["lost"] == 0, "{report}");
        assert!(
            report["deliveries_per_second"].as_f64() > Some(0.0)
                && report["pulls_per_second"].as_f64() > Some(0.0)
        );
    };
    bench("embedded");
    run(&mut loopmix("bench mailbox --store postgres"), b"").failed(2, &["URL"]);
    let Some(server) = Postgres::start() else { return };
    bench(&server.url());
    assert_eq!(server.sql("SELECT count(*) FROM loopmix_accounts").trim(), "0");
}
