//! Making a client, and reading its errors, as an application would.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::error::Error as _;
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::time::Duration;
use std::{fs, io};

use loopmix_client::{Client, ClientConfig, Error, NewClient};

const KEY: &str = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";

fn settings() -> NewClient {
    NewClient::new(KEY, "http://127.0.0.1:1", KEY).epoch(Duration::from_secs(60)).mirror("a \"b\"")
}

fn io_kind(source: Option<&(dyn std::error::Error + 'static)>) -> Option<io::ErrorKind> {
    source?.downcast_ref().map(io::Error::kind)
}

#[test]
fn a_new_client_loads_again_and_its_identity_outlives_its_config() {
    let dir = tempfile::tempdir().unwrap();
    let folder = dir.path().join("new/client");
    let path = folder.join("config.toml");
    let address = ClientConfig::create(&folder, &settings()).unwrap().address().unwrap();
    assert_eq!(ClientConfig::load(&path).unwrap().address().unwrap(), address);

    let written = fs::read(&path).unwrap();
    let other = NewClient::new(KEY, "http://127.0.0.1:2", KEY);
    assert!(ClientConfig::create(&folder, &other).unwrap_err().to_string().contains("exists"));
    assert_eq!(fs::read(&path).unwrap(), written);

    fs::remove_file(&path).unwrap();
    assert_eq!(ClientConfig::create(&folder, &other).unwrap().address().unwrap(), address);
}

#[test]
fn bad_settings_name_their_key_and_write_nothing() {
    let dir = tempfile::tempdir().unwrap();
    for (bad, key) in [
        (NewClient::new("abc", "http://127.0.0.1:1", KEY), "`provider`"),
        (NewClient::new(KEY, "ftp://127.0.0.1", KEY), "`network.authority`"),
        (settings().packet_size(5, 100), "`network.payload_bytes`"),
        (settings().packet_size(99, 1024), "`network.header_hops`"),
        (settings().epoch(Duration::ZERO), "`network.epoch`"),
    ] {
        let error = ClientConfig::create(dir.path().join("client"), &bad).unwrap_err();
        assert!(matches!(error, Error::Config(_)) && error.to_string().contains(key), "{error}");
    }
    assert_eq!(fs::read_dir(&dir).unwrap().count(), 0);
}

/// Programs that were written against a release rely on these.
#[test]
fn errors_can_cross_threads_and_panics() {
    fn check<E: std::error::Error + Send + Sync + UnwindSafe + RefUnwindSafe + 'static>(error: E) {
        assert!(!error.to_string().is_empty());
    }
    check(Error::System(String::from("the text")));
    check(ClientConfig::load("").unwrap_err());
}

#[test]
fn errors_keep_their_sources() {
    let dir = tempfile::tempdir().unwrap();
    let no_config = ClientConfig::load(dir.path().join("config.toml")).unwrap_err();
    assert_eq!(io_kind(no_config.source()), Some(io::ErrorKind::NotFound));

    let config = ClientConfig::create(&dir, &settings()).unwrap();
    fs::write(dir.path().join("state/client.db"), [1; 5000]).unwrap();
    let damaged = Client::start(config.clone()).err().unwrap();
    assert!(damaged.source().is_some_and(|source| source.is::<rusqlite::Error>()), "{damaged}");

    fs::remove_file(dir.path().join("state/identity.key")).unwrap();
    let no_identity = config.address().unwrap_err();
    assert!(matches!(&no_identity, Error::System(text) if text.contains("identity.key")));
    assert_eq!(io_kind(no_identity.source()), Some(io::ErrorKind::NotFound));
}
