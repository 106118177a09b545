//! Fetching topology documents from mirrors, good and bad.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::collections::VecDeque;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::{SocketAddr, TcpListener};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, SystemTime};

use loopmix_base::clock::{Moment, Now, Stopwatch, WallClock};
use loopmix_base::config::ConfigFile;
use loopmix_base::http::{Request, Response, Server, StatusCode};
use loopmix_crypto::{Geometry, SecretKey};
use loopmix_directory::{Directory, FetchAction, Fetcher, Network, NetworkSection, Url, WebClient};
use loopmix_protocol::{
    Epoch, EpochKeys, EpochLength, Identity, Node, NodeId, Parameters, Position, Topology,
};
use loopmix_testkit::{PortBlock, eventually, wait_for};
use tempfile::TempDir;

const NOW: Epoch = Epoch(1_500_000);

fn authority() -> Identity {
    Identity::from_seed(&[1; 32])
}

fn topology(epoch: Epoch, parameters: Parameters) -> Topology {
    let key = SecretKey::from_bytes([1; 32]).public();
    let node = |n: u8| {
        let address = ([127, 0, 0, 1], 1).into();
        let keys = EpochKeys::new(key, key);
        Node::new(format!("n{n}"), NodeId([n; 32]), Position(n), address, keys)
    };
    Topology::new(epoch, parameters, (0..4).map(node).collect()).unwrap()
}

fn document(epoch: Epoch) -> Vec<u8> {
    topology(epoch, Parameters::default()).sign(&authority())
}

/// A network with these lines in its `[network]` section.
fn network(dir: &TempDir, lines: &str) -> Network {
    #[derive(serde::Deserialize)]
    struct Config {
        network: NetworkSection,
    }
    let path = dir.path().join("config.toml");
    std::fs::write(&path, format!("[network]\nauthority_key = '{}'\n{lines}", authority().id()))
        .unwrap();
    let file = ConfigFile::read(&path).unwrap();
    file.parse::<Config>().unwrap().network.check(&file).unwrap()
}

/// A directory for such a network, at the start of epoch `NOW`.
fn start(dir: &TempDir, lines: &str) -> Directory {
    let network = network(dir, lines);
    let since_1970 = |time: SystemTime| time.duration_since(SystemTime::UNIX_EPOCH).unwrap();
    let clock = WallClock::default();
    clock.step(since_1970(EpochLength::DEFAULT.start_of(NOW)).as_millis() as i64 + 1000);
    clock.step(-(since_1970(SystemTime::now()).as_millis() as i64));
    Directory::start(&network, dir.path(), Stopwatch::start(), &clock).unwrap()
}

fn epochs(directory: &Directory) -> Vec<Epoch> {
    directory.catalog().documents().clone().into_keys().collect()
}

/// Serves `documents` as those of epoch `NOW` and the following ones.
fn mirror(ports: &PortBlock, offset: u16, documents: Vec<Vec<u8>>) -> (Server, String) {
    let server = Server::start(
        loopmix_base::http::listen(ports.address(offset)).unwrap(),
        move |request: Request| {
            let mut served = NOW.through(NOW.plus(9)).zip(&documents);
            match served.find(|(epoch, _)| request.path == format!("/a/{epoch}.topology")) {
                Some((_, document)) => Response::text(StatusCode::OK, document.clone()),
                None => Response::text(StatusCode::NOT_FOUND, ""),
            }
        },
    );
    (server.unwrap(), format!("http://{}/a/", ports.address(offset)))
}

#[test]
fn a_bad_document_is_refused_with_its_cause_and_the_good_one_stays() {
    let ports = PortBlock::reserve();
    let next = document(NOW.plus(1));
    let forged = String::from_utf8(next.clone()).unwrap().replace("n2", "nx").into_bytes();
    let foreign = topology(NOW.plus(1), Parameters::default()).sign(&Identity::from_seed(&[2; 32]));
    let mut larger = Parameters::default();
    larger.geometry = Geometry::new(5, 2065).unwrap();
    let cases = [
        (forged, "forged"),
        (foreign, "not a trusted key"),
        (next[..next.len() - 9].to_vec(), "truncated"),
        (document(NOW.minus(50)), "stale"),
        (vec![b' '; 6 << 20], "oversized"),
        (topology(NOW.plus(1), larger).sign(&authority()), "payload_bytes = 2065"),
    ];
    for ((bad, cause), offset) in cases.into_iter().zip(0..) {
        let (_server, url) = mirror(&ports, offset, vec![document(NOW), bad]);
        let dir = tempfile::tempdir().unwrap();
        let directory = start(&dir, &format!("mirrors = ['{url}']"));
        let problem = wait_for("a refusal", || directory.catalog().problem());
        assert!(problem.contains(cause) && problem.contains("1500001.topology"), "{problem}");
        assert_eq!(epochs(&directory), [NOW]);
    }
}

#[test]
fn an_object_store_may_answer_403_for_what_it_lacks() {
    let ports = PortBlock::reserve();
    let asked_ahead = Arc::new(AtomicU64::new(0));
    let count = Arc::clone(&asked_ahead);
    let serve = move |request: Request| {
        count.fetch_add(request.path.contains("1500001").into(), Relaxed);
        match request.path.as_str() {
            "/1500000.topology" => Response::text(StatusCode::OK, document(NOW)),
            _ => Response::text(StatusCode::FORBIDDEN, ""),
        }
    };
    let _server =
        Server::start(loopmix_base::http::listen(ports.address(0)).unwrap(), serve).unwrap();
    let dir = tempfile::tempdir().unwrap();
    let directory = start(&dir, &format!("mirrors = ['http://{}']", ports.address(0)));
    eventually("a request for the next epoch", || asked_ahead.load(Relaxed) > 0);
    std::thread::sleep(Duration::from_millis(300));
    assert_eq!((epochs(&directory), directory.catalog().problem()), (vec![NOW], None));
}

#[test]
fn a_server_that_refuses_is_soon_asked_only_a_few_times_a_second() {
    let network = network(&tempfile::tempdir().unwrap(), "mirrors = ['http://127.0.0.1:1']");
    let at = |millis| {
        let time = Duration::from_millis(millis);
        Now { moment: Moment::default().plus(time), wall: network.epoch.start_of(NOW) + time }
    };
    let mut fetcher = Fetcher::new(&network, Vec::new(), at(0));
    let mut requests_during = |millis: Range<u64>| {
        let mut requests = 0;
        for now in millis.map(at) {
            while let Some(action) = fetcher.poll_action(now) {
                if let FetchAction::Request(ticket, _) = action {
                    requests += 1;
                    let refusal = loopmix_directory::Response::new(403, Vec::new());
                    fetcher.handle_response(ticket, Ok(refusal), now);
                }
            }
        }
        requests
    };
    requests_during(0..8000);
    let later = requests_during(8000..12_000);
    assert!((1..=12).contains(&later), "{later}");
}

#[test]
fn unreachable_and_bad_mirrors_are_skipped_and_the_cache_outlives_them_all() {
    let ports = PortBlock::reserve();
    let dir = tempfile::tempdir().unwrap();
    let (_bad_server, bad) = mirror(&ports, 1, vec![b"<html>\n".to_vec()]);
    let (server, honest) = mirror(&ports, 2, vec![document(NOW), document(NOW.plus(1))]);
    std::fs::create_dir(dir.path().join("usb stick")).unwrap();
    std::fs::write(dir.path().join("usb stick/1500002.topology"), document(NOW.plus(2))).unwrap();
    let dead = format!("http://{}", ports.address(0));
    let directory = start(&dir, &format!("mirrors = ['{dead}', '{bad}', '{honest}', 'usb stick']"));
    eventually("three documents", || dir.path().join("topology/1500002.topology").exists());

    drop((directory, server));
    std::fs::write(dir.path().join("topology/1500001.topology"), "damaged").unwrap();
    assert_eq!(epochs(&start(&dir, &format!("authority = '{dead}'"))), [NOW, NOW.plus(2)]);
}

#[test]
fn https_works_with_a_trusted_certificate_and_with_no_other() {
    let made = rcgen::generate_simple_self_signed(["127.0.0.1".into()]).unwrap();
    let key = rustls::pki_types::PrivatePkcs8KeyDer::from(made.signing_key.serialize_der());
    #[allow(deprecated, reason = "ring has no post-quantum exchange, which a test can do without")]
    let config = rustls::ServerConfig::builder().with_no_client_auth();
    let config = config.with_single_cert(vec![made.cert.der().clone()], key.into()).unwrap();
    let config = Arc::new(config);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let mirrors = format!("mirrors = ['https://{}']", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        for stream in listener.incoming().take(1000) {
            let connection = rustls::ServerConnection::new(Arc::clone(&config)).unwrap();
            let mut tls = rustls::StreamOwned::new(connection, stream.unwrap());
            BufReader::new(&mut tls).lines().map_while(Result::ok).find(String::is_empty);
            let body = String::from_utf8(document(NOW)).unwrap();
            let _ = write!(tls, "HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n{body}", body.len());
        }
    });

    let dir = tempfile::tempdir().unwrap();
    let without_ca = start(&dir, &mirrors);
    assert!(wait_for("a refusal", || without_ca.catalog().problem()).contains("certificate"));
    assert_eq!(epochs(&without_ca), []);

    std::fs::write(dir.path().join("ca.pem"), made.cert.pem()).unwrap();
    let with_ca = start(&dir, &format!("{mirrors}\nca_file = 'ca.pem'"));
    eventually("the document", || epochs(&with_ca) == [NOW]);
}

#[test]
fn a_layer_that_falls_to_half_is_reported_even_by_small_steps() {
    let dir = tempfile::tempdir().unwrap();
    let mirror = dir.path().join("mirror");
    std::fs::create_dir(&mirror).unwrap();
    let publish =
        |ahead, mixes: u8| {
            let mut nodes = topology(NOW, Parameters::default()).nodes().to_vec();
            let Node { address, keys, .. } = nodes[2];
            nodes.extend((1..mixes).map(|n| {
                Node::new(format!("m{n}"), NodeId([n + 9; 32]), Position(2), address, keys)
            }));
            let topology = Topology::new(NOW.plus(ahead), Parameters::default(), nodes).unwrap();
            std::fs::write(mirror.join(topology.id().file_name()), topology.sign(&authority()))
                .unwrap();
        };
    let shrinkage_with = |documents| {
        let directory = start(&dir, "mirrors = ['mirror']");
        eventually("the documents", || epochs(&directory).len() == documents);
        directory.catalog().shrinkage(NOW)
    };
    publish(0, 6);
    publish(1, 4);
    assert_eq!(shrinkage_with(2), None);
    publish(2, 3);
    assert!(shrinkage_with(3).unwrap().starts_with("layer 2 has shrunk from 6 nodes to 3"));
}

#[test]
fn a_mirror_that_hangs_delays_no_other() {
    let ports = PortBlock::reserve();
    let hanging = TcpListener::bind(ports.address(0)).unwrap();
    let (_server, honest) = mirror(&ports, 1, NOW.through(NOW.plus(2)).map(document).collect());
    let dir = tempfile::tempdir().unwrap();
    let directory = start(&dir, &format!("mirrors = ['http://{}', '{honest}']", ports.address(0)));
    let (mut first, _) = hanging.accept().unwrap();
    eventually("the documents", || epochs(&directory).len() == 3);
    // The first request is still open.
    first.set_nonblocking(true).unwrap();
    assert_eq!(first.read_to_end(&mut Vec::new()).unwrap_err().kind(), ErrorKind::WouldBlock);
}

/// A server that wants these `credentials`, in Base64.
fn guarded_by(credentials: &'static str) -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().take(10).map(Result::unwrap) {
            let lines = BufReader::new(&stream).lines().map_while(Result::ok);
            let head = Vec::from_iter(lines.take_while(|line| !line.is_empty()));
            let is_right = head.contains(&format!("authorization: Basic {credentials}"));
            let status = if is_right { 200 } else { 401 };
            let _ = write!(stream, "HTTP/1.1 {status} \r\ncontent-length: 0\r\n\r\n");
        }
    });
    address
}

#[test]
fn a_password_is_percent_decoded_and_one_that_was_meant_as_written_still_works() {
    let web = WebClient::new(None).unwrap();
    let get = |user, server| web.get(&format!("http://{user}@{server}/x").parse().unwrap(), 1);
    for (user, credentials) in [
        ("me%40x:ab%2Fcd", "bWVAeDphYi9jZA=="),
        ("me:50%off", "bWU6NTAlb2Zm"),
        ("me:ab%2Fcd", "bWU6YWIlMkZjZA=="),
    ] {
        let server = guarded_by(credentials);
        for _ in 0..2 {
            assert_eq!(get(user, server).unwrap(), Some(Vec::new()), "{user}");
        }
        let refusal = format!("{:#}", get("me:se%2Fcret", server).unwrap_err());
        assert!(refusal.contains("401") && !refusal.contains("cret"), "{refusal}");
    }
}

#[test]
fn a_password_that_would_be_taken_for_part_of_the_path_is_refused_with_the_remedy() {
    for password in ["ab/cd", "ab#cd", "ab?cd", "ab cd"] {
        let refusal = format!("http://me:{password}@example.test").parse::<Url>().unwrap_err();
        assert!(refusal.contains("%2F"), "{password}: {refusal}");
    }
    "https://example.test:8443/files@main".parse::<Url>().unwrap();
}

#[test]
fn documents_that_only_a_slow_mirror_has_come_one_after_another_and_a_hung_folder_is_named() {
    let dir = tempfile::tempdir().unwrap();
    let network = network(&dir, "mirrors = ['hung', 'http://slow.test', 'http://empty.test']");
    let mut now = Now { moment: Moment::default(), wall: network.epoch.start_of(NOW) };
    let mut fetcher = Fetcher::new(&network, Vec::new(), now);
    let (mut slow, mut reads) = (VecDeque::new(), 0);
    for _ in 0..200 {
        while let Some((_, ticket, file)) = slow.pop_front_if(|(due, _, _)| *due <= now.moment) {
            fetcher.handle_file(ticket, Ok(file), now);
        }
        while let Some(action) = fetcher.poll_action(now) {
            match action {
                FetchAction::Request(ticket, request) => match request.url.host_and_path() {
                    ("slow.test", path) => {
                        let is_asked = |epoch: &Epoch| path == format!("/{epoch}.topology");
                        let file = NOW.through(NOW.plus(3)).find(is_asked).map(document);
                        slow.push_back((now.moment.plus(Duration::from_secs(3)), ticket, file));
                    }
                    _ => fetcher.handle_file(ticket, Ok(None), now),
                },
                FetchAction::Read(..) => reads += 1,
                _ => {}
            }
        }
        now = now.plus(Duration::from_millis(100));
    }
    assert!(fetcher.catalog().documents().keys().copied().eq(NOW.through(NOW.plus(3))));
    assert!(reads <= 8, "{reads}");
    assert!(fetcher.catalog().problem().unwrap().contains("it does not answer"));
}
