//! The header of a list of users, and the account that it makes of each row.

use std::io::Read;

use anyhow::{Result, bail};
use loopmix_protocol::user::AccountKey;

use super::EXPORT_HEADER;
use super::name::{self, Author};
use super::records::{Backslashes, BadLine, Cell, Quoting, Record, Records};

/// The header may have a title and notes above it.
const HEADER_WITHIN: usize = 20;

pub(super) type Account = (String, AccountKey);

pub(super) struct Header {
    pub(super) delimiter: char,
    pub(super) author: Author,
    name_column: usize,
    key_column: usize,
    width: usize,
    is_name_last_title: bool,
}

impl Header {
    /// Consumes it, and all above it.
    pub(super) fn find(records: &mut Records<impl Read>) -> Result<Self> {
        for delimiter in [',', ';', '\t', '|'] {
            let mut lines = 0;
            let mut line_with_key = None;
            for _ in 0..HEADER_WITHIN {
                let record = records.peek(lines, delimiter, Backslashes::Literal)?;
                let Some(record) = record.filter(|record| !record.is_endless) else { break };
                lines += record.lines;
                if record.cells.iter().any(|cell| has_key(&cell.text)) {
                    line_with_key.get_or_insert(record.line);
                }
                let Some(header) = Self::of(&record.cells, delimiter) else { continue };
                if let Some(line) = line_with_key {
                    bail!(BadLine::new(line, "it has a key, but is not below the header"));
                }
                records.consume(lines);
                return Ok(header);
            }
        }
        bail!("it has no header with one column `name` and one column `key`")
    }

    fn of(cells: &[Cell], delimiter: char) -> Option<Self> {
        let find = |titles: &[&str]| {
            let is_title = |text: &str| {
                titles.contains(&&*text.to_lowercase().replace(|c: char| !c.is_alphanumeric(), ""))
            };
            let mut columns = (0..cells.len()).filter(|&column| is_title(&cells[column].text));
            columns.next().filter(|_| columns.next().is_none())
        };
        let name_column = find(&["name"]).or_else(|| find(&["user", "username"]))?;
        let author = match cells[name_column].quoting {
            Quoting::Bare => Author::Unknown,
            _ if cells.iter().map(|cell| &*cell.text).eq(EXPORT_HEADER) => Author::Export,
            _ => Author::QuotesText,
        };
        Some(Self {
            delimiter,
            author,
            name_column,
            key_column: find(&["key", "accountkey"])?,
            width: cells.len(),
            is_name_last_title: cells[name_column + 1..].iter().all(is_blank),
        })
    }

    /// `None` for an empty row.
    pub(super) fn account(&self, record: &Record) -> Result<Option<Account>, String> {
        let cells = &record.cells;
        if record.is_endless || cells.iter().any(|cell| self.has_swallowed_rows(cell)) {
            return Err("a cell opens a quote and does not close it; write a quote within a cell \
                        as two, and put quotes around that cell"
                .into());
        }
        // PostgreSQL may end its data with the first, and a pasted list may have a Markdown fence.
        let is_end = matches!(&cells[..], [cell] if ["\\.", "```"].contains(&cell.text.trim()));
        if is_end || cells.iter().all(is_blank) {
            return Ok(None);
        }
        if !cells.iter().skip(self.width).all(is_blank) || self.has_split_name(cells) {
            return Err("it has more cells than the header; put quotes around a name that has \
                        the separator"
                .into());
        }
        let missing = Cell::default();
        let cell = |column| cells.get(column).unwrap_or(&missing);
        let name = name::read(cell(self.name_column), self.author)?;
        let key = cell(self.key_column).text.trim().trim_start_matches('\'').parse();
        Ok(Some((name, key.map_err(|problem| format!("column `key`: {problem}"))?)))
    }

    /// The account in a `record` that was read with escapes, if a database could have written it so.
    pub(super) fn unescaped_account(&self, record: &Record) -> Option<Account> {
        let account = self.account(record).ok()??;
        // Only formats with tabs write a control character as a letter. Elsewhere, `CORP\tom` is a name.
        let is_impossible =
            |c: char| c.is_control() && !(self.delimiter == '\t' && c.is_whitespace());
        let is_possible = !record.has_unknown_escape
            && !record.cells.get(self.name_column)?.text.contains(is_impossible);
        is_possible.then_some(account)
    }

    /// A cell in quotes may have several lines. But if a later one looks like a row, a quote was a stray.
    fn has_swallowed_rows(&self, cell: &Cell) -> bool {
        cell.text.lines().skip(1).any(|line| line.contains(self.delimiter) && has_key(line))
    }

    /// Whether `Lee, Ann` has spilt into a column that has no title, or has pushed an empty cell out.
    fn has_split_name(&self, cells: &[Cell]) -> bool {
        let Some([name, next, ..]) = cells.get(self.name_column..) else { return false };
        let is_spaced = |cell: &Cell| cell.text.starts_with(' ');
        self.name_column > self.key_column
            && (self.is_name_last_title || cells.len() > self.width)
            && name.quoting == Quoting::Bare
            && !is_spaced(name)
            && is_spaced(next)
            && !is_blank(next)
    }
}

fn is_blank(cell: &Cell) -> bool {
    cell.text.trim().is_empty()
}

/// Whether `text` has a run of hex digits that is at least most of a key.
fn has_key(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() >= 48)
}
