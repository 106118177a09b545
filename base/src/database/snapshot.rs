//! Copying a database that may be in use, as a stream and with no room on its disk.
//!
//! A [`Snapshot`] writes a *dump*, and [`load`] makes a database of one. A dump has rows and not pages,
//! so nothing that was deleted can be in it. `docs/spec/formats.md` gives its format.

use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use rusqlite::types::ValueRef;
use rusqlite::{Connection, ErrorCode};

use super::{connect, explain, failure};
use crate::disk::files;

const END: u8 = 0;
const DEFINITION: u8 = 1;
const TABLE: u8 = 2;
const ROW: u8 = 3;

const NULL: u8 = 0;
const INTEGER: u8 = 1;
const REAL: u8 = 2;
const TEXT: u8 = 3;
const BLOB: u8 = 4;

/// The largest real row has a message of about 1 MiB.
const MAX_RECORD_BYTES: u32 = 16 << 20;

const VERSION_PRAGMAS: [&str; 2] = ["application_id", "user_version"];

/// Where SQLite keeps the last number that each AUTOINCREMENT column has given out.
const SEQUENCES: &str = "sqlite_sequence";

/// A database as it is at one moment. Its write-ahead log cannot be emptied until this is dropped.
#[derive(Debug)]
pub struct Snapshot {
    path: PathBuf,
    db: Connection,
    pub(super) bytes: u64,
}

/// Why a dump was not written whole.
#[derive(Debug, thiserror::Error)]
#[error(transparent)]
enum Failure {
    Database(#[from] rusqlite::Error),
    Stream(#[from] io::Error),
}

impl Snapshot {
    /// Reads all of the database at `path` once, so that damage shows before anything is written.
    pub fn take(path: &Path) -> Result<Self> {
        let begin = || {
            let db = connect(path)?;
            db.execute_batch("BEGIN").map(|()| db)
        };
        let db = begin().map_err(|error| explain(path, error))?;
        let mut snapshot = Self { path: path.into(), db, bytes: 0 };
        snapshot.bytes = snapshot.write_counted(&mut io::sink(), &files::explain("copy", path))?;
        Ok(snapshot)
    }

    /// The length of its dump.
    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    /// Writes its dump. `explain_write` is for the errors of `out`.
    pub fn write(
        &self,
        out: &mut dyn Write,
        explain_write: &dyn Fn(io::Error) -> anyhow::Error,
    ) -> Result<()> {
        let written = self.write_counted(out, explain_write)?;
        let shown = self.path.display();
        ensure!(written == self.bytes, "{shown} changed while it was being copied; try again");
        Ok(())
    }

    fn write_counted(
        &self,
        out: &mut dyn Write,
        explain_write: &dyn Fn(io::Error) -> anyhow::Error,
    ) -> Result<u64> {
        let mut counter = Counter { out, bytes: 0 };
        dump(&self.db, &mut counter).map(|()| counter.bytes).map_err(|cause| match cause {
            Failure::Database(error) => failure(&self.path, error),
            Failure::Stream(error) => explain_write(error),
        })
    }
}

/// Copies the database at `path`, which must fit in memory, to the empty file `copy`.
pub fn snapshot(path: &Path, copy: &Path) -> Result<()> {
    let mut dump = Vec::new();
    Snapshot::take(path)?.write(&mut dump, &Into::into)?;
    load(&mut &dump[..], copy, || Ok(())).map_err(files::explain("write", copy))
}

struct Counter<'a> {
    out: &'a mut dyn Write,
    bytes: u64,
}

impl Write for Counter<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.out.write(bytes).inspect(|&written| self.bytes += written as u64)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.out.flush()
    }
}

fn dump(db: &Connection, out: &mut dyn Write) -> Result<(), Failure> {
    for pragma in VERSION_PRAGMAS {
        let value: i32 = db.pragma_query_value(None, pragma, |row| row.get(0))?;
        out.write_all(&value.to_le_bytes())?;
    }
    let texts = |sql: &str, argument: &str| -> rusqlite::Result<Vec<String>> {
        db.prepare(sql)?.query_map([argument], |row| row.get(0))?.collect()
    };
    let ours = "FROM sqlite_schema WHERE type = ? AND name NOT GLOB 'sqlite_*' ORDER BY rowid";
    let define = |kinds: [&str; 2], out: &mut dyn Write| {
        for kind in kinds {
            for sql in texts(&format!("SELECT sql {ours}"), kind)? {
                write_record(out, DEFINITION, [sql.as_str().into()])?;
            }
        }
        Ok::<_, Failure>(())
    };
    // An index that was made after its rows would be sorted in a temporary file.
    define(["table", "index"], out)?;
    let mut tables = texts(&format!("SELECT name {ours}"), "table")?;
    tables.extend(texts("SELECT name FROM sqlite_schema WHERE name = ?", SEQUENCES)?);
    for table in tables {
        let mut columns = texts("SELECT 'rowid' FROM pragma_table_list(?) WHERE NOT wr", &table)?;
        columns.extend(texts("SELECT name FROM pragma_table_info(?)", &table)?);
        let names = [&table].into_iter().chain(&columns);
        write_record(out, TABLE, names.map(|name| name.as_str().into()))?;
        let sql = format!("SELECT {} FROM {} NOT INDEXED", quoted(&columns), quoted(&[table]));
        let mut select = db.prepare(&sql)?;
        let mut rows = select.query([])?;
        while let Some(row) = rows.next()? {
            write_record(out, ROW, (0..columns.len()).map(|column| row.get_ref_unwrap(column)))?;
        }
    }
    // Triggers must not fire for rows that they have seen already.
    define(["view", "trigger"], out)?;
    Ok(write_record(out, END, [])?)
}

fn quoted(names: &[String]) -> String {
    Vec::from_iter(names.iter().map(|name| format!("\"{}\"", name.replace('"', "\"\"")))).join(", ")
}

fn write_record<'a>(
    out: &mut dyn Write,
    kind: u8,
    values: impl IntoIterator<Item = ValueRef<'a>>,
) -> io::Result<()> {
    let mut body = Vec::with_capacity(2048);
    let mut add = |kind, bytes: &[u8]| {
        body.push(kind);
        body.extend((bytes.len() as u32).to_le_bytes());
        body.extend(bytes);
    };
    for value in values {
        match value {
            ValueRef::Null => add(NULL, &[]),
            ValueRef::Integer(number) => add(INTEGER, &number.to_le_bytes()),
            ValueRef::Real(number) => add(REAL, &number.to_le_bytes()),
            ValueRef::Text(bytes) => add(TEXT, bytes),
            ValueRef::Blob(bytes) => add(BLOB, bytes),
        }
    }
    let length = u32::try_from(body.len()).ok().filter(|&length| length <= MAX_RECORD_BYTES);
    let length = length.ok_or_else(|| io::Error::other("a row is too large to be restored"))?;
    out.write_all(&[kind])?;
    out.write_all(&length.to_le_bytes())?;
    out.write_all(&body)
}

/// Makes a database of a `dump`, in the empty file at `path`, and does not sync it. The file needs no
/// name from when `on_open` is called, which is before anything is in it.
///
/// An error of the kind `InvalidData` or `UnexpectedEof` means that the dump is damaged.
pub fn load(
    dump: &mut dyn Read,
    path: &Path,
    on_open: impl FnOnce() -> io::Result<()>,
) -> io::Result<()> {
    let attempt = || {
        let db = loopmix_vfs::open(path)?;
        // Without `secure_delete`, a page that is freed at once would get no checksum.
        db.execute_batch(
            "PRAGMA journal_mode = OFF; PRAGMA synchronous = OFF; PRAGMA foreign_keys = OFF;
             PRAGMA cache_size = -32768; PRAGMA auto_vacuum = INCREMENTAL; PRAGMA secure_delete = ON;
             BEGIN",
        )?;
        on_open()?;
        fill(&db, dump)?;
        Ok(db.execute_batch("COMMIT; PRAGMA journal_mode = WAL")?)
    };
    attempt().map_err(|failure| match failure {
        Failure::Stream(error) => error,
        Failure::Database(error) => {
            let kind = match error.sqlite_error_code() {
                Some(ErrorCode::DiskFull) => ErrorKind::StorageFull,
                Some(ErrorCode::OutOfMemory) => ErrorKind::OutOfMemory,
                Some(ErrorCode::SystemIoFailure | ErrorCode::CannotOpen) => ErrorKind::Other,
                _ => ErrorKind::InvalidData,
            };
            io::Error::new(kind, error)
        }
    })
}

fn fill(db: &Connection, dump: &mut dyn Read) -> Result<(), Failure> {
    for pragma in VERSION_PRAGMAS {
        db.pragma_update(None, pragma, i32::from_le_bytes(read_array(dump)?))?;
    }
    let mut insert = None;
    let mut body = Vec::new();
    loop {
        let [kind] = read_array(dump)?;
        let length = u32::from_le_bytes(read_array(dump)?);
        if length > MAX_RECORD_BYTES {
            return Err(damaged());
        }
        body.resize(length as usize, 0);
        dump.read_exact(&mut body)?;
        let values = values_in(&body).ok_or_else(damaged)?;
        match (kind, &values[..]) {
            (END, []) => return Ok(()),
            // Other statements could reach other files.
            (DEFINITION, [sql @ ValueRef::Text(text)]) if text.starts_with(b"CREATE ") => {
                db.execute(&text_of(sql)?, [])?;
            }
            (TABLE, [table, columns @ ..]) => {
                let table = text_of(table)?;
                if table == SEQUENCES {
                    db.execute_batch(&format!("DELETE FROM {SEQUENCES}"))?;
                }
                let columns = columns.iter().map(text_of).collect::<Result<Vec<_>, _>>()?;
                let marks = vec!["?"; columns.len()].join(", ");
                let (table, columns) = (quoted(&[table]), quoted(&columns));
                let sql = format!("INSERT INTO {table} ({columns}) VALUES ({marks})");
                insert = Some(db.prepare(&sql)?);
            }
            (ROW, _) => {
                insert.as_mut().ok_or_else(damaged)?.execute(rusqlite::params_from_iter(values))?;
            }
            _ => return Err(damaged()),
        }
    }
}

fn values_in(mut body: &[u8]) -> Option<Vec<ValueRef<'_>>> {
    let mut values = Vec::new();
    while let Some(&kind) = body.split_off_first() {
        let length = u32::from_le_bytes(body.split_off(..4)?.try_into().ok()?);
        let bytes = body.split_off(..length as usize)?;
        values.push(match kind {
            NULL => ValueRef::Null,
            INTEGER => ValueRef::Integer(i64::from_le_bytes(bytes.try_into().ok()?)),
            REAL => ValueRef::Real(f64::from_le_bytes(bytes.try_into().ok()?)),
            TEXT => ValueRef::Text(bytes),
            BLOB => ValueRef::Blob(bytes),
            _ => return None,
        });
    }
    Some(values)
}

fn text_of(value: &ValueRef<'_>) -> Result<String, Failure> {
    value.as_str().map(Into::into).map_err(|_| damaged())
}

fn read_array<const N: usize>(dump: &mut dyn Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    dump.read_exact(&mut bytes).map(|()| bytes)
}

fn damaged() -> Failure {
    Failure::Stream(ErrorKind::InvalidData.into())
}
