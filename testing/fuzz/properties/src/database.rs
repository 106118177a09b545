//! A database and its log after a crash. Each four bytes of the input are a place in those, and a
//! byte to add there.

use std::fs;
use std::path::Path;
use std::sync::LazyLock;

use loopmix_base::database::{Database, Schema};

const SCHEMA: Schema = Schema {
    application: 1,
    migrations: &["CREATE TABLE mail (owner, body); CREATE INDEX owners ON mail (owner)"],
};
const FILES: [&str; 2] = ["x.db", "x.db-wal"];
const ROWS: u8 = 12;

/// Half of the rows are only in the log.
static CRASHED: LazyLock<[Vec<u8>; 2]> = LazyLock::new(|| {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut database = start(folder.path()).expect("a new database");
    for owner in 0..ROWS {
        let insert = "INSERT INTO mail VALUES (?, ?)";
        database.change(|db| db.execute(insert, (owner, body(owner)))).expect("room for a row");
        if owner == ROWS / 2 {
            database.erase_log().expect("room for the rows");
        }
    }
    FILES.map(|name| fs::read(folder.path().join(name)).expect("it is there"))
});

fn body(owner: u8) -> Vec<u8> {
    vec![owner; 500 * usize::from(owner)]
}

fn start(folder: &Path) -> Result<Database, String> {
    let opened = Database::open(&folder.join(FILES[0]), &SCHEMA);
    opened.and_then(|database| database.checked(&SCHEMA, "")).map_err(|error| error.to_string())
}

/// No row is ever altered, and a refusal names the file. Accepted damage has cost no row.
pub fn check(input: &[u8]) -> bool {
    let folder = tempfile::tempdir().expect("a temporary folder");
    let mut files = CRASHED.clone();
    for &[file, high, low, change] in input.as_chunks().0 {
        let file = &mut files[usize::from(file % 2)];
        let place = usize::from(u16::from_be_bytes([high, low])) % file.len();
        file[place] = file[place].wrapping_add(change);
    }
    for (name, content) in FILES.iter().zip(files) {
        fs::write(folder.path().join(name), content).expect("room for a temporary file");
    }
    let rows = start(folder.path()).and_then(|mut database| {
        let select = "SELECT owner, body FROM mail ORDER BY owner";
        let rows =
            database.with(|db| db.prepare(select)?.query_map([], |row| row.try_into())?.collect());
        rows.map_err(|error| error.to_string())
    });
    let rows: Vec<(u8, Vec<u8>)> = rows.unwrap_or_else(|message| {
        assert!(message.contains(FILES[0]), "{message}");
        Vec::new()
    });
    assert!(rows.iter().all(|(owner, found)| *found == body(*owner)));
    rows.len() == usize::from(ROWS) && !input.is_empty()
}

/// A flipped bit in each file.
pub fn seeds() -> Vec<Vec<u8>> {
    vec![vec![0, 0x48, 0, 1, 1, 0x02, 0, 1]]
}
