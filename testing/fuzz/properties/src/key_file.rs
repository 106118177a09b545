//! Key files. The input is the file.

use loopmix_base::disk::{key_file, text};

const FIXTURE: &str = include_str!("../fixtures/v1-identity.key");

/// An accepted file holds its key and nothing else. A refusal names the file and quotes none of it.
pub fn check(input: &[u8]) -> bool {
    let file = tempfile::NamedTempFile::new().expect("a temporary file");
    std::fs::write(&file, input).expect("room for a temporary file");
    match key_file::read::<1>(file.path(), "identity") {
        Ok(values) => {
            let text = text::decode(input).expect("it was read").to_lowercase();
            let words: Vec<_> = text.split_whitespace().collect();
            assert_eq!(words, ["loopmix-identity", "1", &hex::encode(values[0])]);
            true
        }
        Err(error) => {
            let message = format!("{error:#}");
            let path = file.path().display().to_string();
            assert!(message.contains(&path), "{message}");
            let rest = message.replace(&path, "");
            let mut digits = rest.split(|c: char| !c.is_ascii_hexdigit());
            assert!(digits.all(|run| run.len() < 8), "{message}");
            false
        }
    }
}

/// The fixture, as several editors would save it.
pub fn seeds() -> Vec<Vec<u8>> {
    let retyped = format!("\u{feff}\r\n {}", FIXTURE.to_uppercase().replace('\n', " \r\n"));
    let wide = retyped.encode_utf16().flat_map(u16::to_be_bytes).collect();
    vec![FIXTURE.into(), retyped.into(), wide]
}
