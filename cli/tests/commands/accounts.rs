//! What a provider allows its users, and others.

use std::net::UdpSocket;
use std::time::Duration;

use crate::support::mail::MAIL_NET;
use crate::support::net::{Net, number};
use crate::support::{loopmix, run};
use loopmix_client::{Client, ClientConfig};
use loopmix_crypto::{LinkSecret, SecretKey, SecureRng};
use loopmix_protocol::link::{self, Header, Kind, Label, Link, LinkFormat};
use loopmix_protocol::user::{self, AccountKey, Direction};
use loopmix_protocol::{Epoch, Topology};
use loopmix_testkit::eventually;

const ANN: &str = "client-1";
const BEN: &str = "client-2";

fn account_key(net: &Net, client: &str) -> String {
    run(&mut net.verb("address --account-key", client), b"").text().trim().into()
}

#[test]
fn the_verbs_change_the_accounts_of_a_running_provider() {
    let mut net = Net::init(MAIL_NET);
    net.start_all_but(&[ANN]);
    let identity = |name| net.status(name)["identity"].as_str().unwrap().to_owned();
    let flags = format!(
        "init --role client --authority http://{} --authority-key {} --provider {}",
        net.ports.address(0),
        identity("authority"),
        identity("provider-1")
    );
    let advice = run(loopmix(&flags).arg(net.path("cleo")), b"").text().to_owned();
    let add = format!("user add cleo {}", account_key(&net, "cleo"));
    assert!(advice.contains(&add["user add".len()..]));

    // This one runs inside the test, as an application would have it.
    let cleo = Client::start(ClientConfig::load(net.config("cleo")).unwrap()).unwrap();
    cleo.send(&net.address(BEN).parse().unwrap(), b"let me in").unwrap();
    let see_refusal = || {
        let refused = || number(&net.status("provider-1")["dropped"]["unknown_user"]);
        let before = refused();
        eventually("a refusal", || refused() > before);
    };
    see_refusal();

    run(&mut net.verb(&add, "provider-1"), b"").text();
    assert_eq!(net.recv(BEN), b"let me in");
    net.send(BEN, "cleo", b"welcome");
    assert_eq!(cleo.receive(Duration::from_secs(90)).unwrap().unwrap().body, b"welcome");
    run(&mut net.verb(&add.replace("cleo", "other"), "provider-1"), b"")
        .failed(1, &["registered already"]);
    assert!(run(&mut net.verb("user list", "provider-1"), b"").text().contains("  cleo\n"));

    run(&mut net.verb("user remove cleo", "provider-1"), b"").text();
    see_refusal();
    run(&mut net.verb("user remove cleo", "provider-1"), b"").failed(1, &["no user"]);
    run(&mut net.verb("user list", "mix-1-1"), b"").failed(2, &["only a provider"]);
}

#[test]
fn a_user_cannot_pull_the_mail_of_another() {
    let mut net =
        Net::init("--layers 1 --mixes-per-layer 1 --providers 1 --clients 2 --mean-delay 10ms");
    let thief = SecretKey::from_bytes([9; 32]);
    let mut rng = SecureRng::new();
    run(
        &mut net.verb(&format!("user add thief {}", AccountKey(thief.public())), "provider-1"),
        b"",
    )
    .text();
    net.start_all_but(&[BEN]);
    net.send(ANN, BEN, b"private");
    eventually("the mail", || net.stored_for("provider-1", BEN) == 1);

    let status = net.status("authority");
    let epoch = Epoch(number(&status["epoch"]) as u32);
    let document =
        std::fs::read(net.path("authority/state/topology").join(format!("{epoch}.topology")))
            .unwrap();
    let topology =
        Topology::verify(&document, &status["identity"].as_str().unwrap().parse().unwrap())
            .unwrap();
    let provider = &topology.nodes()[0];
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    let secret = LinkSecret::agree(&thief, &provider.keys.link).unwrap();
    for name in [account_key(&net, BEN).parse().unwrap(), AccountKey(thief.public())] {
        let key = user::link_key(&secret, epoch, &provider.id, name.sender(), Direction::Up);
        let mut pull = vec![0; link::datagram_bytes(topology.parameters().geometry)];
        let header = Header {
            format: LinkFormat::LATEST,
            link: Link::Client,
            epoch,
            sender: name.alias(epoch),
        };
        header.seal(Label::new(Kind::Pull, epoch), &key, &mut rng, &mut pull);
        socket.send_to(&pull, provider.address).unwrap();
    }
    // Only the pull in its own name is answered.
    socket.set_read_timeout(Some(Duration::from_secs(90))).unwrap();
    let mut answer = [0; 2048];
    let length = socket.recv(&mut answer).unwrap();
    let own_key = user::link_key(
        &secret,
        epoch,
        &provider.id,
        AccountKey(thief.public()).sender(),
        Direction::Down,
    );
    assert!(link::open(&own_key, &mut answer[..length]).is_ok());
    assert_eq!(net.status("provider-1")["dropped"]["bad_seal"], 1);

    net.start(BEN);
    assert_eq!(net.recv(BEN), b"private");
}

#[test]
fn an_import_loses_no_row_to_a_stray_quote_or_a_misplaced_header() {
    let net = Net::init("--layers 1 --mixes-per-layer 1 --providers 1");
    let [a, b, c] = ["09", "0a", "0b"].map(|byte| byte.repeat(32));
    let import = |text: String| {
        std::fs::write(net.path("users.csv"), text).unwrap();
        run(net.verb("user import", "provider-1").arg(net.path("users.csv")), b"")
    };
    for last in ["plain", "\"32 inch"] {
        import(format!("name,key,note\na,{a},\"27 inch\nb,{b},plain\nc,{c},{last}\n"))
            .failed(1, &["line 2", "quote", "nothing was imported"]);
    }
    import(format!("a,{a}\nname,key\nb,{b}\n")).failed(1, &["line 1", "header"]);
    let quoted = import(format!("name,key,note\na,{a},\"27\"\", or\n32\"\nb,{b},27\" wide\n"));
    assert_eq!(quoted.text(), "Imported 2 user(s).\n");
}

#[test]
fn an_export_has_current_totals_and_names_that_no_spreadsheet_changes() {
    let mut net = Net::init(MAIL_NET);
    let names = ["007", "1e5", "1-2", "MARCH1", "true", "'007", "=1", "may", "3com", "user-7"];
    for (byte, name) in (9..).zip(names) {
        let key = format!("{byte:02x}").repeat(31) + "7f";
        run(net.verb("user add", "provider-2").args([name, &key]), b"").text();
    }
    net.start_all_but(&[BEN]);
    net.send(ANN, BEN, b"one packet");
    eventually("the mail", || net.stored_for("provider-2", BEN) > 0);
    let export = |provider| run(&mut net.verb("user export", provider), b"").text().to_owned();
    let totals = |provider, client| {
        let row = export(provider).lines().find(|row| row.contains(client)).unwrap().to_owned();
        Vec::from_iter(row.split(',').skip(2).map(|count| count.parse::<u64>().unwrap()))
    };
    assert!(totals("provider-1", ANN)[1] > 0, "what it has sent is not a minute old");
    let [stored, _, received, ..] = totals("provider-2", BEN)[..] else { panic!() };
    assert_eq!(stored, received);

    let sheet = export("provider-2");
    for (place, name) in names.iter().enumerate() {
        let guard = if place < 7 { "'" } else { "" };
        assert!(sheet.contains(&format!("\n\"{guard}{name}\",")), "{name}: {sheet}");
    }
    std::fs::write(net.path("users.csv"), sheet).unwrap();
    run(net.verb("user import", "provider-2").arg(net.path("users.csv")), b"").text();
}
