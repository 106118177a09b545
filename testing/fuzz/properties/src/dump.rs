//! The dump of a database, as a backup has it.

use std::fs::File;
use std::path::Path;

use loopmix_base::database::{self, Database, Schema, Snapshot};

/// What loads can be dumped again, and no other file is made.
pub fn check(mut input: &[u8]) -> bool {
    let folder = tempfile::tempdir().expect("there is a folder for temporary files");
    let path = folder.path().join("x.db");
    File::create(&path).expect("it is writable");
    let is_loaded = database::load(&mut input, &path, || Ok(())).is_ok();
    assert_eq!(folder.path().read_dir().expect("it is readable").count(), 1);
    if is_loaded {
        dump(&path);
    }
    is_loaded
}

/// Has each kind of record and of value.
pub fn seeds() -> Vec<Vec<u8>> {
    let folder = tempfile::tempdir().expect("there is a folder for temporary files");
    let path = folder.path().join("x.db");
    let migrations = &["
        CREATE TABLE t (id INTEGER PRIMARY KEY AUTOINCREMENT, a);
        CREATE INDEX i ON t (a);
        INSERT INTO t (a) VALUES (NULL), (1), (0.5), ('text'), (zeroblob(200));
    "];
    Database::open(&path, &Schema { application: 1, migrations }).expect("it is new");
    vec![dump(&path)]
}

fn dump(path: &Path) -> Vec<u8> {
    let mut dump = Vec::new();
    let snapshot = Snapshot::take(path).expect("the database is sound");
    snapshot.write(&mut dump, &Into::into).expect("it writes to memory");
    dump
}
