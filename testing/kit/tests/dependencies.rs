//! What the crates that others embed, or that must stay light, may not link.

use std::process::Command;

/// The names of all crates that are linked into `package`.
fn linked_into(package: &str) -> Vec<String> {
    let mut tree = Command::new(env!("CARGO"));
    tree.args(["tree", "--frozen", "--edges", "normal", "--prefix", "none", "--package", package]);
    let output = tree.output().expect("cargo runs");
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let lines = String::from_utf8_lossy(&output.stdout);
    lines.lines().filter_map(|line| Some(line.split_once(' ')?.0.to_owned())).collect()
}

#[test]
fn the_client_links_no_server_and_the_simulator_no_database_or_tls() {
    for (package, unwanted) in [
        ("loopmix-client", ["tokio", "hyper", "sd-notify", "env_logger"]),
        ("loopmix-simulator", ["rusqlite", "rustls", "tokio", "postgres"]),
    ] {
        let linked = linked_into(package);
        assert!(linked.iter().any(|name| name == "loopmix-protocol"), "{linked:?}");
        let found = Vec::from_iter(linked.iter().filter(|name| unwanted.contains(&name.as_str())));
        assert!(found.is_empty(), "{package} links {found:?}");
    }
}
