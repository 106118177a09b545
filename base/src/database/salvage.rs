//! Copying every row that can still be read to a new database, whose indexes are made afresh.

use std::ops::RangeInclusive;
use std::path::Path;

use rusqlite::types::Value;
use rusqlite::{Connection, Result, Statement, params_from_iter};

use super::is_damage;

/// Copies `old` to the empty file at `path`, and returns the tables that have lost rows.
pub(super) fn copy(old: &Connection, path: &Path, tidy: &str) -> Result<Vec<String>> {
    let new = loopmix_vfs::open(path)?;
    // Without `secure_delete`, a page that is freed at once would get no checksum.
    new.execute_batch(
        "PRAGMA journal_mode = OFF; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA secure_delete = ON;
         PRAGMA foreign_keys = OFF; PRAGMA cache_size = -32768; BEGIN",
    )?;
    for pragma in ["application_id", "user_version"] {
        let value: i32 = old.pragma_query_value(None, pragma, |row| row.get(0))?;
        new.pragma_update(None, pragma, value)?;
    }
    let define = |kinds: &str| {
        let sql = format!(
            "SELECT sql FROM sqlite_schema WHERE type IN ({kinds}) AND name NOT GLOB 'sqlite_*'"
        );
        texts(old, &sql)?.iter().try_for_each(|definition| new.execute_batch(definition))
    };
    define("'table', 'index'")?;
    let mut incomplete = Vec::new();
    // The counters of AUTOINCREMENT go first, and the rows then raise any that are lost.
    let sql =
        "SELECT name FROM sqlite_schema WHERE type = 'table' ORDER BY name != 'sqlite_sequence'";
    for table in texts(&new, sql)? {
        if !TableCopy::new(old, &new, &table)?.run()? {
            incomplete.push(table);
        }
    }
    // A trigger must not fire for rows that it has seen already.
    define("'view', 'trigger'")?;
    if !incomplete.is_empty() {
        new.execute_batch(tidy)?;
    }
    // SQLite will not mark the file later, since it finds the old one's log beside it.
    new.execute_batch("COMMIT; PRAGMA journal_mode = WAL").map(|()| incomplete)
}

fn texts(db: &Connection, sql: &str) -> Result<Vec<String>> {
    db.prepare(sql)?.query_map([], |row| row.get(0))?.collect()
}

/// Rowids, with room beyond both ends.
type Span = RangeInclusive<i128>;

struct TableCopy<'a> {
    /// They list the rowids between two, upwards and downwards.
    scans: [Statement<'a>; 2],
    select: Statement<'a>,
    insert: Statement<'a>,
    is_complete: bool,
}

impl<'a> TableCopy<'a> {
    fn new(old: &'a Connection, new: &'a Connection, table: &str) -> Result<Self> {
        let scan = |order| {
            old.prepare(&format!(
                "SELECT rowid FROM \"{table}\" NOT INDEXED WHERE rowid BETWEEN ? AND ? ORDER BY rowid {order}"
            ))
        };
        let columns = texts(old, &format!("SELECT name FROM pragma_table_info('{table}')"))?;
        let (names, marks) = (columns.join("\", \""), ", ?".repeat(columns.len()));
        Ok(Self {
            scans: [scan("ASC")?, scan("DESC")?],
            select: old
                .prepare(&format!("SELECT rowid, \"{names}\" FROM \"{table}\" WHERE rowid = ?"))?,
            insert: new.prepare(&format!(
                "INSERT OR IGNORE INTO \"{table}\" (rowid, \"{names}\") VALUES (?{marks})"
            ))?,
            is_complete: true,
        })
    }

    /// Says whether all rows were copied.
    ///
    /// A scan ends at a damaged page, and nothing says where the next good one is. So it seeks ever
    /// further into each gap, and scans both ways from the first place that has rows.
    fn run(mut self) -> Result<bool> {
        let mut gaps = vec![i128::from(i64::MIN)..=i128::from(i64::MAX)];
        'gaps: while let Some(gap) = gaps.pop() {
            let (low, high) = (*gap.start(), *gap.end());
            let steps = (0..64).map(|bits| (1 << bits) - 1);
            let places = steps.flat_map(|step| [low + step, high - step, step]);
            for place in places.filter(|place| gap.contains(place)) {
                let (top, is_done_above) = self.scan(0, place..=high)?;
                let (bottom, is_done_below) = self.scan(1, low..=place - 1)?;
                if top.or(bottom).is_some() || (is_done_above && is_done_below) {
                    gaps.extend((!is_done_above).then(|| top.map_or(place, |id| id + 1)..=high));
                    gaps.extend((!is_done_below).then(|| low..=bottom.unwrap_or(place) - 1));
                    continue 'gaps;
                }
            }
            self.is_complete &= gap.is_empty();
        }
        Ok(self.is_complete)
    }

    /// Copies rows until it meets damage. Returns the last rowid, and whether it reached the end.
    fn scan(&mut self, direction: usize, span: Span) -> Result<(Option<i128>, bool)> {
        if span.is_empty() {
            return Ok((None, true));
        }
        let mut rows = self.scans[direction].query([*span.start() as i64, *span.end() as i64])?;
        let mut last = None;
        loop {
            let id: i64 = match rows.next() {
                Ok(Some(row)) => row.get(0)?,
                Ok(None) => return Ok((last, true)),
                Err(error) if is_damage(&error) => return Ok((last, false)),
                Err(error) => return Err(error),
            };
            // A file without checksums can have any number here, and each gap must shrink.
            if span.contains(&id.into()) {
                last = Some(id.into());
            }
            let columns = 0..self.select.column_count();
            let values: Result<Vec<Value>> =
                self.select.query_row([id], |row| columns.map(|column| row.get(column)).collect());
            self.is_complete &= match values {
                Ok(values) => self.insert.execute(params_from_iter(values))? == 1,
                Err(error) if error.sqlite_error().is_none() || is_damage(&error) => false,
                Err(error) => return Err(error),
            };
        }
    }
}
