//! Splits lines into cells.
//!
//! A CSV library will not do here. It does not tell whether a cell was quoted, which is all that sets
//! a NULL apart from a name, and it mends broken quotes without a word.

use std::collections::VecDeque;
use std::fmt::Display;
use std::io::Read;
use std::str::{Chars, FromStr};

use anyhow::{Result, bail};
use loopmix_base::disk::text::Lines;

/// A spreadsheet's cell holds at most 32,767 characters.
const MAX_RECORD_BYTES: usize = 1 << 20;
const MAX_RECORD_LINES: usize = 10_000;

/// What a backslash means in a file.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Backslashes {
    /// Itself, as in standard CSV.
    Literal,
    /// It escapes the next character, as in MySQL's exports and PostgreSQL's text format.
    Escapes,
}

impl FromStr for Backslashes {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> Result<Self> {
        match text {
            "literal" => Ok(Self::Literal),
            "escapes" => Ok(Self::Escapes),
            _ => bail!("expected `literal` or `escapes`"),
        }
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Quoting {
    #[default]
    Bare,
    Quoted,
    /// The opening quote is never closed, or more text follows the closing one.
    Broken,
}

#[derive(Debug, Default)]
pub(super) struct Cell {
    pub(super) text: String,
    pub(super) quoting: Quoting,
}

#[derive(Debug, Default)]
pub(super) struct Record {
    /// The number of its first line.
    pub(super) line: u64,
    /// How many it has, apart from empty ones.
    pub(super) lines: usize,
    pub(super) cells: Vec<Cell>,
    pub(super) has_backslash: bool,
    /// A backslash comes before a character that no database escapes.
    pub(super) has_unknown_escape: bool,
    /// It was given up for its size.
    pub(super) is_endless: bool,
}

#[derive(Debug, thiserror::Error)]
#[error("line {line}: {problem}")]
pub(super) struct BadLine {
    line: u64,
    problem: String,
}

impl BadLine {
    pub(super) fn new(line: u64, problem: impl Display) -> Self {
        Self { line, problem: problem.to_string() }
    }
}

/// A file's records. The next ones can be read in several ways before they are consumed.
pub(super) struct Records<R> {
    source: Lines<R>,
    /// Lines with their numbers, without the empty ones.
    ahead: VecDeque<(u64, String)>,
}

impl<R: Read> Records<R> {
    pub(super) fn new(source: R, max_bytes: u64) -> Self {
        Self { source: Lines::new(source, max_bytes, MAX_RECORD_BYTES), ahead: VecDeque::new() }
    }

    /// The record that begins after the next `skip` lines.
    pub(super) fn peek(
        &mut self,
        skip: usize,
        delimiter: char,
        backslashes: Backslashes,
    ) -> Result<Option<Record>> {
        let Some(&(line, _)) = self.line(skip)? else { return Ok(None) };
        let mut parser = Parser {
            delimiter,
            backslashes,
            record: Record { line, ..Record::default() },
            cell: Cell::default(),
            place: Place::Start,
        };
        let mut bytes = 0;
        while let Some((_, text)) = self.line(skip + parser.record.lines)? {
            bytes += text.len();
            if bytes > MAX_RECORD_BYTES || parser.record.lines == MAX_RECORD_LINES {
                parser.record.is_endless = true;
                break;
            }
            if parser.read_line(text) == Ending::OfRecord {
                break;
            }
            parser.cell.text.push('\n');
        }
        parser.end_cell();
        Ok(Some(parser.record))
    }

    pub(super) fn consume(&mut self, lines: usize) {
        self.ahead.drain(..lines);
    }

    fn line(&mut self, index: usize) -> Result<Option<&(u64, String)>> {
        while self.ahead.len() <= index
            && let Some((number, text)) = self.source.next_line()?
        {
            if !text.is_empty() {
                self.ahead.push_back((number, text.into()));
            }
        }
        Ok(self.ahead.get(index))
    }
}

/// Where in a cell the parser is.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    /// Before anything but white space.
    Start,
    Unquoted,
    InQuotes,
    AfterQuotes,
}

#[derive(PartialEq, Eq)]
enum Ending {
    OfRecord,
    OfLine,
}

struct Parser {
    delimiter: char,
    backslashes: Backslashes,
    record: Record,
    cell: Cell,
    place: Place,
}

impl Parser {
    fn read_line(&mut self, line: &str) -> Ending {
        self.record.lines += 1;
        self.record.has_backslash |= line.contains('\\');
        let mut rest = line.chars();
        while let Some(character) = rest.next() {
            match (self.place, character) {
                (Place::InQuotes, '"') if rest.as_str().starts_with('"') => {
                    self.cell.text.extend(rest.next());
                }
                (Place::InQuotes, '"') => self.place = Place::AfterQuotes,
                (place, _) if place != Place::InQuotes && character == self.delimiter => {
                    self.end_cell();
                }
                // After a space, as people type it, a quote may also be only a character.
                (Place::Start, '"') if self.cell.text.is_empty() || self.closes(rest.clone()) => {
                    self.cell = Cell { text: String::new(), quoting: Quoting::Quoted };
                    self.place = Place::InQuotes;
                }
                (Place::Start | Place::AfterQuotes, _) if character.is_whitespace() => {
                    self.cell.text.push(character);
                }
                (_, '\\') if self.backslashes == Backslashes::Escapes => {
                    let Some(escaped) = rest.next() else { return Ending::OfLine };
                    self.unescape(escaped);
                }
                _ => self.push(character),
            }
        }
        if self.place == Place::InQuotes { Ending::OfLine } else { Ending::OfRecord }
    }

    fn push(&mut self, character: char) {
        if self.place == Place::AfterQuotes {
            self.cell.quoting = Quoting::Broken;
        }
        if self.place != Place::InQuotes {
            self.place = Place::Unquoted;
        }
        self.cell.text.push(character);
    }

    fn unescape(&mut self, escaped: char) {
        let character = match escaped {
            't' => '\t',
            'n' => '\n',
            'r' => '\r',
            // Rarer control characters, which no name may have either.
            '0' | 'b' | 'f' | 'v' | 'Z' => '\0',
            '\\' | '"' | '\'' | '\t' => escaped,
            _ if escaped == self.delimiter => escaped,
            _ => {
                let is_null = escaped == 'N' && self.place == Place::Start;
                self.record.has_unknown_escape |= !is_null;
                self.push('\\');
                escaped
            }
        };
        self.push(character);
    }

    /// Whether the `rest` of the line closes a quote just where a cell ends.
    fn closes(&self, mut rest: Chars<'_>) -> bool {
        while let Some(character) = rest.next() {
            match character {
                '\\' if self.backslashes == Backslashes::Escapes => _ = rest.next(),
                '"' if rest.as_str().starts_with('"') => _ = rest.next(),
                '"' => {
                    let next = rest.find(|&next| next == self.delimiter || !next.is_whitespace());
                    return next.is_none_or(|next| next == self.delimiter);
                }
                _ => {}
            }
        }
        false
    }

    fn end_cell(&mut self) {
        if self.place == Place::InQuotes {
            self.cell.quoting = Quoting::Broken;
        }
        self.record.cells.push(std::mem::take(&mut self.cell));
        self.place = Place::Start;
    }
}
