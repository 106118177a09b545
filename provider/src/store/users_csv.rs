//! Accounts as CSV, the way spreadsheets save and open it.

use std::io::Write;
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use csv::{QuoteStyle, ReaderBuilder, StringRecord, Writer, WriterBuilder};
use loopmix_base::disk::text;
use loopmix_protocol::user::AccountKey;

use super::User;

const MAX_BYTES: usize = 2 << 30;

/// The header may have a title and notes above it.
const HEADER_WITHIN: usize = 20;

/// What makes a spreadsheet take a cell for a formula, and the apostrophe that prevents that.
const FORMULA_STARTS: [char; 9] = ['=', '+', '-', '@', '＝', '＋', '－', '＠', '\''];

/// Each account, with its line.
pub(super) fn read(path: &Path) -> Result<Vec<(u64, String, AccountKey)>> {
    let text = text::read(path, MAX_BYTES)?;
    let shown = path.display();
    for delimiter in *b",;\t|" {
        let mut reader = ReaderBuilder::new()
            .delimiter(delimiter)
            .has_headers(false)
            .flexible(true)
            .from_reader(text.as_bytes());
        let mut rows = reader.records();
        let mut above = Vec::new();
        let mut find_header = |row: StringRecord| {
            let found = columns(&row);
            above.push(row);
            found
        };
        let Some((name, key, width)) =
            rows.by_ref().take(HEADER_WITHIN).flatten().find_map(&mut find_header)
        else {
            continue;
        };
        if let Some(row) = above.iter().find(|row| row.iter().any(has_key)) {
            bail!(
                "{shown}, line {}: it has a key, but is not below the header",
                line_of(row, &text)
            );
        }
        let mut accounts = Vec::new();
        for row in rows {
            let row = row.with_context(|| shown.to_string())?;
            let line = line_of(&row, &text);
            ensure!(
                !row.iter().any(|cell| has_swallowed_rows(cell, delimiter)),
                "{shown}, line {line}: a cell opens a quote and does not close it; write a quote \
                 within a cell as two, and put quotes around that cell"
            );
            let cell = |column| row.get(column).unwrap_or_default().trim();
            if (0..row.len()).all(|column| cell(column).is_empty()) {
                continue;
            } else if (width..row.len()).any(|column| !cell(column).is_empty()) {
                bail!(
                    "{shown}, line {line}: it has more cells than the header; put quotes around a name that has the separator"
                );
            }
            let parsed = cell(key)
                .trim_start_matches('\'')
                .parse()
                .with_context(|| format!("{shown}, line {line}, column `key`"))?;
            let guarded = cell(name).strip_prefix('\'').filter(|rest| needs_guard(rest));
            accounts.push((line, guarded.unwrap_or(cell(name)).into(), parsed));
        }
        return Ok(accounts);
    }
    bail!("{shown} has no header with one column `name` and one column `key`")
}

fn line_of(row: &StringRecord, text: &str) -> u64 {
    // The reader's position is before any empty lines that it skipped.
    let (line, byte) = row.position().map_or((0, 0), |at| (at.line(), at.byte() as usize));
    line + text.bytes().skip(byte).take_while(|&byte| byte == b'\n').count() as u64
}

/// Whether `text` has a run of hex digits that is at least most of a key.
fn has_key(text: &str) -> bool {
    text.split(|c: char| !c.is_ascii_hexdigit()).any(|run| run.len() >= 48)
}

/// A cell in quotes may have several lines. But if a later one looks like a row, a quote was a stray.
fn has_swallowed_rows(cell: &str, delimiter: u8) -> bool {
    cell.lines().skip(1).any(|line| line.contains(char::from(delimiter)) && has_key(line))
}

/// Whether a spreadsheet could take `text` for a formula, a number, a date or a truth value.
fn needs_guard(text: &str) -> bool {
    const MONTHS: &str =
        "january february march april may june july august september october november december";
    let lower = text.to_lowercase();
    let is_month =
        |word: &str| word.len() >= 3 && MONTHS.split(' ').any(|month| month.starts_with(word));
    let is_part_of_value =
        |word: &str| ["", "e", "t", "z", "a", "p", "am", "pm"].contains(&word) || is_month(word);
    let is_value = text.contains(char::is_numeric)
        && lower.split(|c: char| !c.is_alphabetic()).all(is_part_of_value);
    text.starts_with(FORMULA_STARTS) || is_value || ["true", "false"].contains(&&*lower)
}

fn guarded(text: &str) -> String {
    if needs_guard(text) { format!("'{text}") } else { text.into() }
}

/// If this is the header: the columns of name and key, and how many there are in all.
fn columns(row: &StringRecord) -> Option<(usize, usize, usize)> {
    let find = |titles: &[&str]| {
        let is_title = |cell: &str| {
            titles.contains(&&*cell.to_lowercase().replace(|c: char| !c.is_alphanumeric(), ""))
        };
        let mut places =
            row.iter().enumerate().filter(|(_, cell)| is_title(cell)).map(|(place, _)| place);
        places.next().filter(|_| places.next().is_none())
    };
    Some((
        find(&["name"]).or_else(|| find(&["user", "username"]))?,
        find(&["key", "accountkey"])?,
        row.len(),
    ))
}

pub(super) struct Sheet<W: Write>(Writer<W>);

impl<W: Write> Sheet<W> {
    /// Text is always quoted, so that no separator in it can start a new cell, in any locale.
    pub(super) fn new(out: W) -> Result<Self> {
        let mut writer = WriterBuilder::new().quote_style(QuoteStyle::NonNumeric).from_writer(out);
        writer.write_record([
            "name",
            "key",
            "stored",
            "sent",
            "received",
            "rate_limited",
            "over_quota",
        ])?;
        Ok(Self(writer))
    }

    pub(super) fn add(&mut self, user: &User) -> Result<()> {
        let counts = [user.stored, user.sent, user.received, user.rate_limited, user.over_quota];
        Ok(self.0.write_record(
            [guarded(&user.name), guarded(&user.key)]
                .into_iter()
                .chain(counts.map(|count| count.to_string())),
        )?)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
