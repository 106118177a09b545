//! Text files, and the configs of every role. The input is the file.

use std::io::Read;
use std::path::Path;

use loopmix_authority::AuthorityConfig;
use loopmix_base::config::{ConfigError, ConfigFile, Role};
use loopmix_base::disk::text;
use loopmix_client::ClientConfig;
use loopmix_node::NodeConfig;

const PATH: &str = "/nowhere/config.toml";

/// A file reads the same however it is saved. A config is either refused with a place that exists,
/// or described by one that means the same.
pub fn check(input: &[u8]) -> bool {
    let Ok(text) = text::decode(input) else { return false };
    check_encodings(&text);
    if names_a_ca_file(&text) {
        return false;
    }
    match describe(&text) {
        Ok(described) => {
            assert_eq!(describe(&described).expect("a description is a config"), described);
            true
        }
        Err(error) => {
            check_place(&error, text.split('\n').count());
            false
        }
    }
}

fn check_encodings(text: &str) {
    assert!(!text.contains('\r') && !text.starts_with('\u{feff}'));
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let wide = |unit: fn(u16) -> [u8; 2]| windows.encode_utf16().flat_map(unit).collect();
    for saved in [windows.as_bytes().to_vec(), wide(u16::to_le_bytes), wide(u16::to_be_bytes)] {
        assert_eq!(*text::decode(&saved).expect("a usual encoding"), text);
        let mut streamed = String::new();
        text::decoding(&saved[..]).read_to_string(&mut streamed).expect("a usual encoding");
        assert_eq!(streamed.replace("\r\n", "\n"), text);
    }
}

/// Checking such a config would open whatever file the fuzzer has thought of.
fn names_a_ca_file(text: &str) -> bool {
    let table = text.parse::<toml::Table>().unwrap_or_default();
    // A section can also be written as an array of its values.
    table
        .get("network")
        .is_some_and(|section| section.is_array() || section.get("ca_file").is_some())
}

fn describe(text: &str) -> Result<String, ConfigError> {
    let file = ConfigFile::draft(Path::new(PATH), text);
    let described = match file.role()? {
        Role::Mix | Role::Provider => NodeConfig::from_file(&file)?.describe(),
        Role::Authority => AuthorityConfig::from_file(&file)?.describe(),
        Role::Client => ClientConfig::from_file(&file)?.describe().map_err(Into::into),
    };
    Ok(described.expect("a checked config can be written"))
}

fn check_place(error: &ConfigError, lines: usize) {
    let message = error.to_string();
    let place = message.strip_suffix(error.problem()).and_then(|place| place.strip_prefix(PATH));
    let place = place.expect("the message names the file").trim_end_matches(": ");
    let line = place.strip_prefix(", line ").and_then(|line| line.parse().ok());
    assert!(place.is_empty() || line.is_some_and(|line| (1..=lines).contains(&line)), "{message}");
    assert!(!error.problem().is_empty());
}

/// A short config, also in UTF-16, and one of each kind with most of its keys.
pub fn seeds() -> Vec<Vec<u8>> {
    let key = "a1".repeat(32);
    let config = |top: &str, rest: &str| {
        format!(
            "role = 'client'\nprovider = '{key}'\n{top}[network]\nauthority_key = '{key}'\n{rest}"
        )
    };
    let short = config("", "mirrors = ['documents']\n");
    let long = config(
        "listen = '[::1]:7400'\nstate_dir = \"caf\\u00e9\"\nincomplete_after = '1h 1.5s'\n",
        "authority = 'https://example.org/a/'\nmirrors = ['file:///a', 'http://192.0.2.1:1']\n\
         epoch = '20m'\nheader_hops = 6\npayload_bytes = 256\n\
         [traffic]\npayload_rate = 0.5\nloop_rate = 1 # a second\ndrop_rate = 0\n",
    );
    let node = format!(
        "role = 'provider'\nlisten = '[::]:7400'\naddress = '192.0.2.1:7400'\nuser = 'mix'\n\
         [network]\nauthority_key = '{key}'\nauthority = 'http://192.0.2.1:1'\n\
         [dataplane]\nworkers = 2\ncores = [1, 2]\nmax_rate = 1000\nheld_packets = 64\n\
         [loops]\nthreshold = 0.5\nwindow = 100\nslack = '1s'\nresponse = 'halt'\n\
         [users]\nrate = 5\nquota = 10\nexpiry = '30d'\nstore = 'postgres://a:b@c:1/d'\n"
    );
    let authority = format!(
        "role = 'authority'\nlisten = '0.0.0.0:7401'\nepochs_ahead = 2\n\
         [parameters]\nepoch = '20m'\nlayers = 3\nmean_delay = '50ms'\nclock_skew = '30s'\n\
         [parameters.clients]\npayload_rate = 3\npull_interval = '1s'\npull_size = 8\n\
         [[node]]\nname = 'a'\nidentity = '{key}'\nrole = 'mix'\nlayer = 1\n"
    );
    let wide = short.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![wide, short.into(), long.into(), node.into(), authority.into()]
}
