//! Text files as people and their editors save them.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use encoding_rs::{Encoding, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

use crate::disk::files;

/// Reads a text file of at most `limit` bytes. See [`decode`].
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<String>> {
    let context = || format!("cannot read {}", path.display());
    let bytes = files::read_at_most(path, limit + 1).map_err(files::explain("read", path))?;
    let bytes = Zeroizing::new(bytes);
    if bytes.len() > limit {
        bail!("{}: it is larger than {limit} bytes", context());
    }
    decode(&bytes).with_context(context)
}

/// Turns a stream that begins with a byte-order mark into plain UTF-8, and leaves others alone.
pub fn decoding(stream: impl Read) -> impl Read {
    encoding_rs_io::DecodeReaderBytesBuilder::new()
        .utf8_passthru(true)
        .strip_bom(true)
        .build(stream)
}

/// Decodes UTF-8 or UTF-16, drops a byte-order mark, and ends every line with `\n`.
pub fn decode(bytes: &[u8]) -> Result<Zeroizing<String>> {
    let text = Zeroizing::new(match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, UTF_16LE)?,
        [0xfe, 0xff, rest @ ..] => utf16(rest, UTF_16BE)?,
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook, a document or an archive; save it as CSV or plain text")
        }
        // Our files begin with an ASCII character, so a zero beside it means UTF-16.
        [1..=0x7f, 0, ..] => utf16(bytes, UTF_16LE)?,
        [0, 1..=0x7f, ..] => utf16(bytes, UTF_16BE)?,
        _ => utf8(bytes)?.to_owned(),
    });
    let mut clean = Zeroizing::new(String::with_capacity(text.len()));
    let mut characters = text.trim_start_matches('\u{feff}').chars().peekable();
    while let Some(character) = characters.next() {
        match character {
            '\r' if characters.peek() == Some(&'\n') => {}
            '\r' => clean.push('\n'),
            other => clean.push(other),
        }
    }
    Ok(clean)
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    str::from_utf8(bytes).map_err(|error| {
        let line = line_at(bytes, error.valid_up_to());
        anyhow!("line {line} is not UTF-8; save the file as UTF-8")
    })
}

fn utf16(bytes: &[u8], encoding: &'static Encoding) -> Result<String> {
    let text = encoding.decode_without_bom_handling_and_without_replacement(bytes);
    text.map(Cow::into_owned).context("it is broken UTF-16; save the file as UTF-8")
}

/// The line, counted from 1, that holds the byte at `offset`.
pub fn line_at(text: &[u8], offset: usize) -> usize {
    1 + text.iter().take(offset).filter(|&&byte| byte == b'\n').count()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_usual_encoding_reads_the_same() {
        let wide = |text: &str, unit: fn(u16) -> [u8; 2]| -> Vec<u8> {
            text.encode_utf16().flat_map(unit).collect()
        };
        for saved in [
            "a = \"é\"\nb\n".into(),
            "\u{feff}a = \"é\"\r\nb\r\n".into(),
            "a = \"é\"\rb\r".into(),
            wide("\u{feff}a = \"é\"\r\nb\r\n", u16::to_le_bytes),
            wide("\u{feff}a = \"é\"\nb\n", u16::to_be_bytes),
            wide("a = \"é\"\nb\n", u16::to_le_bytes),
            wide("a = \"é\"\nb\n", u16::to_be_bytes),
        ] {
            assert_eq!(*decode(&saved).unwrap(), "a = \"é\"\nb\n");
        }
    }

    #[test]
    fn a_code_page_is_refused_by_line_and_not_guessed() {
        let error = decode(b"a = 1\nb = \"\xe9\"\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2 is not UTF-8"));
    }
}
