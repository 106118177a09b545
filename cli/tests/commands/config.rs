//! `loopmix check` on configs as people write them.

use crate::support::{Ran, loopmix, run};

const CONFIG: &str = r#"role = "mix"
listen = "127.0.0.1:7400"

[network]
authority_key = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a"
mirrors = ["topology"]

[dataplane]
workers = 2
"#;

fn with_config(verb: &str, content: impl AsRef<[u8]>) -> Ran {
    let dir = tempfile::tempdir().expect("a scratch folder");
    let path = dir.path().join("mon nœud.toml");
    std::fs::write(&path, content).expect("a scratch file");
    let mut ran = run(loopmix(verb).arg("--config").arg(&path), b"");
    let shown = String::from_utf8_lossy(&ran.stdout).replace(&*dir.path().to_string_lossy(), "DIR");
    ran.stdout = shown.into();
    ran
}

#[test]
fn check_prints_the_settings_in_effect_as_a_config() {
    let ran = with_config("check", CONFIG);
    for line in ["workers = 2", "backend = \"auto\"", "epoch = \"20m\"", "\"DIR/state\""] {
        assert!(ran.text().contains(line), "{line}");
    }
    assert!(with_config("check", ran.text()).text().contains("workers = 2"));
}

#[test]
fn a_config_saved_on_windows_reads_the_same() {
    let retyped = CONFIG.replace("d75a98", " D75A98").replace('\n', " \r\n");
    let utf16 = format!("\u{feff}{retyped}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let clean = with_config("check", CONFIG);
    for saved in [utf16, format!("\u{feff}{retyped}").into_bytes()] {
        assert_eq!(with_config("check", saved).text(), clean.text());
    }
}

#[test]
fn a_mistake_is_named_by_file_line_and_key() {
    for (from, to, words) in [
        ("workers = 2", "wrokers = 2", ["line 9", "wrokers"]),
        ("workers = 2", "workers = \"two\"", ["line 9", "dataplane.workers"]),
        ("workers = 2", "workers = 0", ["line 9", "dataplane.workers"]),
        ("workers = 2", "backend = \"xdp\"", ["line 9", "interface"]),
        ("workers = 2", "kernel = \"sse\"", ["line 9", "dataplane.kernel"]),
        ("workers = 2", "workers = 2\ncores = [0]", ["line 10", "dataplane.cores"]),
        ("]\n\n", "]\nepoch = 20\n", ["line 7", "with a unit"]),
        ("]\n\n", "]\npayload_bytes = 9000\n", ["line 7", "network.payload_bytes"]),
        ("]\n\n", "]\nheader_hops = 4\n", ["line 7", "network.header_hops"]),
        ("511a", "511", ["line 5", "network.authority_key"]),
        (":7400", "", ["line 2", "listen"]),
        ("\"mix\"", "mix", ["line 1", "role"]),
        ("\"mix\"", "“mix”", ["line 1", "typographic quotes"]),
        ("workers = 2", "workers =\u{a0}2", ["line 9", "non-breaking"]),
        ("role", "```toml\nrole", ["line 1", "Markdown fence"]),
        ("listen", "#", ["missing key", "listen"]),
    ] {
        for verb in ["check", "run"] {
            let ran = with_config(verb, CONFIG.replacen(from, to, 1));
            ran.failed(2, &["mon nœud.toml"]);
            ran.failed(2, &words);
        }
    }
}

#[test]
fn a_missing_config_is_bad_usage() {
    run(&mut loopmix("check --config /nonexistent.toml"), b"").failed(2, &["/nonexistent.toml"]);
}

#[test]
fn a_node_without_an_identity_says_how_to_get_one() {
    with_config("run", CONFIG).failed(1, &["identity.key", "loopmix init"]);
}
