//! Secret keys on disk: a line `loopmix-KIND 1`, then each 32-byte value in hex on its own line.

use std::fs::File;
use std::io::ErrorKind;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use crate::error::explained;
use anyhow::{Context, Result, bail};
use loopmix_crypto::SecureRng;
use loopmix_protocol::{Identity, parse_hex};
use zeroize::Zeroizing;

use crate::disk::{files, identity_check, text};

const VERSION: &str = "1";
const IDENTITY: &str = "identity";

/// The name of the identity's file in a state directory.
pub const IDENTITY_FILE: &str = "identity.key";

/// Writes a new key file. It never overwrites one.
pub fn create(path: &Path, kind: &str, values: &[&[u8; 32]]) -> Result<()> {
    files::create(path, encode(kind, values).as_bytes())
}

/// The text of a key file.
pub fn encode(kind: &str, values: &[&[u8; 32]]) -> Zeroizing<String> {
    let mut content = Zeroizing::new(String::with_capacity(64 + 65 * values.len()));
    content.push_str(&format!("loopmix-{kind} {VERSION}\n"));
    for value in values {
        content.push_str(&Zeroizing::new(hex::encode(value)));
        content.push('\n');
    }
    content
}

/// Reads a key file of this `kind` with `N` values.
pub fn read<const N: usize>(path: &Path, kind: &str) -> Result<Zeroizing<[[u8; 32]; N]>> {
    let shown = path.display();
    let text = text::read(path, 4096)?;
    if path.metadata().is_ok_and(|file| file.mode() & 0o077 != 0) {
        log::warn!("other users may read the secret key {shown}; run `chmod 600 {shown}`");
    }
    let mut lines = (1..).zip(text.lines()).filter(|(_, line)| !line.trim().is_empty());
    let title = lines.next().map_or("", |(_, line)| line).to_ascii_lowercase();
    match title.split_whitespace().collect::<Vec<_>>()[..] {
        [name, version] if name.strip_prefix("loopmix-") == Some(kind) => {
            if version != VERSION {
                bail!("{shown} has a format version other than {VERSION}; upgrade loopmix");
            }
        }
        _ => bail!("{shown} is damaged: it must begin with `loopmix-{kind} {VERSION}`"),
    }
    let mut values = Zeroizing::new([[0; 32]; N]);
    for value in values.iter_mut() {
        let (number, line) = lines.next().with_context(|| format!("{shown} is truncated"))?;
        *value = parse_hex(line).with_context(|| format!("{shown}, line {number} is damaged"))?;
    }
    if let Some((number, _)) = lines.next() {
        bail!("{shown}, line {number}: there is text after the key");
    }
    Ok(values)
}

/// Reads the identity in `state_dir`.
pub fn read_identity(state_dir: &Path) -> Result<Identity> {
    let path = state_dir.join(IDENTITY_FILE);
    match read(&path, IDENTITY) {
        Ok(values) => {
            let [seed] = &*values;
            identity_check::verify(&path, seed).map(|()| Identity::from_seed(seed))
        }
        Err(error) => match File::open(&path) {
            Ok(_) => bail!("{error:#}; restore it from a backup"),
            Err(missing) if missing.kind() == ErrorKind::NotFound => {
                let remedy = "restore it, or make a new identity with `loopmix init`";
                Err(explained(format!("{} is missing; {remedy}", path.display()), missing))
            }
            Err(_) => Err(error),
        },
    }
}

/// Reads the identity in `state_dir`, after making one if there is none.
pub fn ensure_identity(state_dir: &Path) -> Result<Identity> {
    if !state_dir.join(IDENTITY_FILE).exists() {
        create_identity(state_dir, &Identity::generate(&mut SecureRng::new()))?;
    }
    read_identity(state_dir)
}

/// Stores `identity` in `state_dir`, which must have none.
pub fn create_identity(state_dir: &Path, identity: &Identity) -> Result<()> {
    files::private_dir(state_dir)?;
    let path = state_dir.join(IDENTITY_FILE);
    create(&path, IDENTITY, &[identity.expose()])?;
    identity_check::record(&path, identity.expose());
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = include_str!("../../tests/fixtures/v1-identity.key");

    fn read_as_identity(content: &str) -> Result<Identity> {
        let dir = tempfile::tempdir()?;
        files::create(&dir.path().join(IDENTITY_FILE), content.as_bytes())?;
        read_identity(dir.path())
    }

    #[test]
    fn version_1_opens_however_it_was_saved() {
        let retyped = format!("\u{feff}\r\n {}", VERSION_1.to_uppercase().replace('\n', " \r\n"));
        for content in [VERSION_1, &retyped] {
            // The first test vector of RFC 8032.
            let id = "d75a980182b10ab7d54bfed3c964073a0ee172f3daa62325af021a68f707511a";
            assert_eq!(read_as_identity(content).unwrap().id().to_string(), id);
        }
    }

    #[test]
    fn damage_names_the_file_and_the_remedy_but_not_the_secret() {
        let later_version = VERSION_1.replace(" 1", " 2");
        for content in ["", &VERSION_1[..19], &VERSION_1[..60], &later_version] {
            let message = read_as_identity(content).unwrap_err().to_string();
            assert!(message.contains(IDENTITY_FILE) && message.contains("restore"), "{message}");
            assert!(!message.contains("9d61b1"));
        }
    }

    #[test]
    fn no_flipped_bit_makes_another_identity_though_the_operator_can() {
        let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
        let files = [IDENTITY_FILE, "identity.check"].map(|name| dir.path().join(name));
        let first = ensure_identity(dir.path()).unwrap().id();
        files::replace(&files[0], VERSION_1.as_bytes()).unwrap();
        let id = read_identity(dir.path()).unwrap().id();
        assert_ne!(id, first);
        let check = include_bytes!("../../tests/fixtures/v1-identity.check");
        assert_eq!(std::fs::read(&files[1]).unwrap(), check);
        for (path, whole) in files.iter().zip([VERSION_1.as_bytes(), check]) {
            for bit in 0..8 * whole.len() {
                let mut damaged = whole.to_vec();
                damaged[bit / 8] ^= 1 << (bit % 8);
                std::fs::write(path, damaged).unwrap();
                match read_identity(dir.path()).map_err(|error| error.to_string()) {
                    Ok(identity) => assert_eq!(identity.id(), id),
                    Err(message) => assert!(
                        *path == files[0]
                            && message.contains(IDENTITY_FILE)
                            && message.contains("restore it")
                    ),
                }
                std::fs::write(path, whole).unwrap();
            }
        }
    }

    #[test]
    fn an_identity_is_made_once() {
        let dir = tempfile::tempdir().unwrap();
        let state = dir.path().join("state");
        assert_eq!(ensure_identity(&state).unwrap().id(), ensure_identity(&state).unwrap().id());
    }
}
