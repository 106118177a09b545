//! Snapshots of databases that are in use.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::fs::{self, File};

use loopmix_base::database::{self, Database, Schema, Snapshot};
use rusqlite::types::Value;

const SCHEMA: Schema = Schema {
    application: 7,
    migrations: &["
        CREATE TABLE mail (id INTEGER PRIMARY KEY AUTOINCREMENT, body, size AS (length(body)));
        CREATE TABLE plain (a UNIQUE);
        CREATE TABLE keyed (a PRIMARY KEY, b) WITHOUT ROWID;
        CREATE INDEX by_body ON mail (body);
        CREATE TRIGGER count AFTER INSERT ON mail BEGIN UPDATE keyed SET b = b + 1; END;
        INSERT INTO keyed VALUES ('count', 0);
        INSERT INTO plain (rowid, a) VALUES (9, 'x'), (4, 'y');
        INSERT INTO mail (body) VALUES (NULL), (-1), (0.5), (''), (x''), (randomblob(9000));
        INSERT INTO mail (body) VALUES ('deleted mail');
        DELETE FROM mail WHERE body = 'deleted mail';
    "],
};

fn everything(database: &mut Database) -> Vec<Vec<Value>> {
    let tables = ["* FROM mail", "rowid, a FROM plain", "* FROM keyed", "* FROM sqlite_sequence"];
    let schema = ["sql FROM sqlite_schema ORDER BY name", "* FROM pragma_auto_vacuum"];
    let mut rows = Vec::new();
    for query in tables.iter().chain(&schema) {
        let all = database.with(|db| {
            let mut select = db.prepare(&format!("SELECT {query}"))?;
            let width = select.column_count();
            let all = select.query_map([], |row| (0..width).map(|at| row.get(at)).collect())?;
            all.collect::<Result<Vec<_>, _>>()
        });
        rows.extend(all.unwrap());
    }
    rows
}

#[test]
fn a_snapshot_has_all_that_was_there_at_its_moment_and_nothing_else() {
    let folder = tempfile::tempdir().unwrap();
    let [path, copy] = ["a.db", "b.db"].map(|name| folder.path().join(name));
    let mut original = Database::open(&path, &SCHEMA).unwrap();
    let expected = everything(&mut original);

    let snapshot = Snapshot::take(&path).unwrap();
    let later = "DELETE FROM plain; INSERT INTO mail (body) VALUES ('later')";
    original.change(|db| db.execute_batch(later)).unwrap();
    let mut dump = Vec::new();
    snapshot.write(&mut dump, &Into::into).unwrap();
    assert_eq!(dump.len() as u64, snapshot.bytes());
    assert!(!dump.windows(12).any(|text| text == b"deleted mail"));

    for (length, is_whole) in [(dump.len() - 1, false), (dump.len(), true)] {
        File::create(&copy).unwrap();
        assert_eq!(database::load(&mut &dump[..length], &copy, || Ok(())).is_ok(), is_whole);
    }
    assert_eq!(everything(&mut Database::open(&copy, &SCHEMA).unwrap()), expected);
    assert!(!fs::read(&copy).unwrap().windows(5).any(|text| text == b"later"));

    // The copy's pages have checksums from the start, so damage is not backed up in turn.
    let mut pages = fs::read(&copy).unwrap();
    let middle_of_last_page = pages.len() - 2048;
    pages[middle_of_last_page..][..8].copy_from_slice(b"scribble");
    fs::write(&copy, pages).unwrap();
    assert!(Snapshot::take(&copy).unwrap_err().to_string().contains("damaged"));
}
