//! Text files as people and their editors save them.

use std::borrow::Cow;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, anyhow, bail, ensure};
use encoding_rs::{Decoder, DecoderResult, Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

use crate::disk::files;

/// Reads a text file of at most `limit` bytes. See [`decode`].
pub fn read(path: &Path, limit: usize) -> Result<Zeroizing<String>> {
    let bytes = files::read_at_most(path, limit + 1).map_err(files::explain("read", path))?;
    let bytes = Zeroizing::new(bytes);
    check_size(bytes.len() as u64, limit as u64)
        .and_then(|()| decode(&bytes))
        .with_context(|| format!("cannot read {}", path.display()))
}

/// Refuses an input that has more `bytes` than its `limit`.
pub fn check_size(bytes: u64, limit: u64) -> Result<()> {
    ensure!(bytes <= limit, "it is larger than the limit of {}", size(limit));
    Ok(())
}

fn size(bytes: u64) -> String {
    let units = [(30, "GiB"), (20, "MiB"), (10, "KiB")];
    let unit = units.into_iter().find(|(shift, _)| bytes.trailing_zeros() >= *shift);
    let (shift, name) = unit.unwrap_or((0, "bytes"));
    format!("{} {name}", bytes >> shift)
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
    let text = Zeroizing::new(match encoding_of(bytes)? {
        encoding if encoding == UTF_8 => utf8(bytes)?.to_owned(),
        encoding => utf16(bytes, encoding)?,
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

/// By the first four bytes.
fn encoding_of(bytes: &[u8]) -> Result<&'static Encoding> {
    Ok(match bytes {
        [b'P', b'K', 3, 4, ..] | [0xd0, 0xcf, 0x11, 0xe0, ..] => {
            bail!("it is a workbook, a document or an archive; save it as CSV or plain text")
        }
        [0x1f, 0x8b, ..] | [0x28, 0xb5, 0x2f, 0xfd, ..] | [0xfd, b'7', b'z', b'X', ..] => {
            bail!("it is compressed; unpack it first")
        }
        // Our files begin with an ASCII character, so a zero beside it means UTF-16.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => UTF_16LE,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => UTF_16BE,
        _ => UTF_8,
    })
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

/// The lines of a stream that may be too large for memory, decoded as by [`decode`].
pub struct Lines<R> {
    source: R,
    max_bytes: u64,
    max_line_bytes: usize,
    bytes_read: u64,
    /// `None` before the first read.
    decoder: Option<Decoder>,
    decoded: String,
    /// Where the next line begins in `decoded`.
    start: usize,
    /// Why there is no more to decode.
    end: Option<End>,
    lines_read: u64,
    follows_carriage_return: bool,
}

#[derive(Clone, Copy)]
enum End {
    OfStream,
    Malformed(&'static Encoding),
}

impl<R: Read> Lines<R> {
    /// It refuses a `source` of more than `max_bytes`, and a line of more than `max_line_bytes`.
    pub fn new(source: R, max_bytes: u64, max_line_bytes: usize) -> Self {
        Self {
            source,
            max_bytes,
            max_line_bytes,
            bytes_read: 0,
            decoder: None,
            decoded: String::new(),
            start: 0,
            end: None,
            lines_read: 0,
            follows_carriage_return: false,
        }
    }

    /// Its number, counted from 1, and its text without the ending.
    pub fn next_line(&mut self) -> Result<Option<(u64, &str)>> {
        let number = self.lines_read + 1;
        let (length, ending) = loop {
            let rest = &self.decoded.as_bytes()[self.start..];
            if let Some(&first) = rest.first()
                && std::mem::take(&mut self.follows_carriage_return)
                && first == b'\n'
            {
                self.start += 1;
                continue;
            }
            let length = rest.iter().position(|byte| b"\r\n".contains(byte));
            if length.unwrap_or(rest.len()) > self.max_line_bytes {
                let limit = size(self.max_line_bytes as u64);
                bail!("line {number} is longer than the limit of {limit}");
            }
            match (length, self.end) {
                (Some(length), _) => break (length, Some(rest[length])),
                (None, None) => self.decode_more()?,
                (None, Some(End::OfStream)) if rest.is_empty() => return Ok(None),
                (None, Some(End::OfStream)) => break (rest.len(), None),
                (None, Some(End::Malformed(encoding))) => {
                    bail!("line {number} is not {}; save the file as UTF-8", encoding.name())
                }
            }
        };
        let line = &self.decoded[self.start..][..length];
        self.start += length + usize::from(ending.is_some());
        self.follows_carriage_return = ending == Some(b'\r');
        self.lines_read = number;
        Ok(Some((number, if number == 1 { line.trim_start_matches('\u{feff}') } else { line })))
    }

    fn decode_more(&mut self) -> Result<()> {
        const PIECE_BYTES: usize = 64 << 10;
        let mut piece = Vec::with_capacity(PIECE_BYTES);
        self.source.by_ref().take(PIECE_BYTES as u64).read_to_end(&mut piece)?;
        self.bytes_read += piece.len() as u64;
        check_size(self.bytes_read, self.max_bytes)?;
        let decoder = match &mut self.decoder {
            Some(decoder) => decoder,
            none => none.insert(encoding_of(&piece)?.new_decoder_without_bom_handling()),
        };
        self.decoded.drain(..std::mem::take(&mut self.start));
        // Two bytes of UTF-16 can become three, and the last piece may have left a few.
        self.decoded.reserve(2 * PIECE_BYTES);
        let is_last = piece.len() < PIECE_BYTES;
        let (result, _) =
            decoder.decode_to_string_without_replacement(&piece, &mut self.decoded, is_last);
        self.end = match result {
            DecoderResult::InputEmpty => is_last.then_some(End::OfStream),
            _ => Some(End::Malformed(decoder.encoding())),
        };
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn lines_of(source: impl Read) -> Result<Vec<String>> {
        let mut lines = Lines::new(source, 1 << 20, 1 << 10);
        let next = || lines.next_line().map(|line| line.map(|(_, text)| text.into())).transpose();
        std::iter::from_fn(next).collect()
    }

    #[test]
    fn a_character_or_a_line_ending_may_straddle_two_reads() {
        assert_eq!(lines_of("€\r\n".repeat(70_000).as_bytes()).unwrap(), vec!["€"; 70_000]);
    }

    #[test]
    fn an_endless_stream_or_line_is_refused() {
        let refusal = |byte| lines_of(std::io::repeat(byte)).unwrap_err().to_string();
        assert_eq!(refusal(b'\n'), "it is larger than the limit of 1 MiB");
        assert_eq!(refusal(b'a'), "line 1 is longer than the limit of 1 KiB");
        assert!(refusal(0x80).starts_with("line 1 is not UTF-8"));
    }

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
            assert_eq!(lines_of(&saved[..]).unwrap(), ["a = \"é\"", "b"]);
        }
    }

    #[test]
    fn a_code_page_is_refused_by_line_and_not_guessed() {
        let error = decode(b"a = 1\nb = \"\xe9\"\n").unwrap_err();
        assert!(error.to_string().starts_with("line 2 is not UTF-8"));
    }
}
