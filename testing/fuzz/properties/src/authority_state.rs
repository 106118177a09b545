//! An authority's records of what it has signed. The input is each file in turn.

use std::fs;
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;

use loopmix_authority::StateFolder;

const IDENTITY: &str = include_str!("../fixtures/v1-identity.key");

/// Nothing in `skipped-epochs` stops an authority. A refusal of `last-signed` names the file.
pub fn check(input: &[u8]) -> bool {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let write = |name, content: &[u8]| {
        let mut options = fs::File::options();
        let file = options.create_new(true).write(true).mode(0o600).open(folder.path().join(name));
        file.and_then(|mut file| file.write_all(content)).expect("room for a temporary file");
    };
    write("identity.key", IDENTITY.as_bytes());
    write("skipped-epochs", input);
    StateFolder::open(folder.path()).expect("it can do without that file");
    write("last-signed", input);
    let refusal = StateFolder::open(folder.path()).err().map(|error| format!("{error:#}"));
    assert!(refusal.as_ref().is_none_or(|it| it.contains("last-signed")), "{refusal:?}");
    refusal.is_none() || input.starts_with(b"loopmix-skipped-epochs")
}

/// One file of each kind.
pub fn seeds() -> Vec<Vec<u8>> {
    let skipped = "loopmix-skipped-epochs 1\n[[{\"end\":12,\"start\":10}],[]]\nf0df0582\n";
    vec![b"loopmix-last-signed 1\n1500003\n".into(), skipped.into()]
}
