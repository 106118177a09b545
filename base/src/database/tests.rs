//! Migrations, and what becomes of damage.

use std::cell::RefCell;
use std::fs;
use std::os::unix::fs::FileExt;

use tempfile::TempDir;

use super::*;

const STEPS: [&str; 2] = ["CREATE TABLE t (a); INSERT INTO t VALUES (1)", "UPDATE t SET a = a + 1"];

fn value(path: &Path, application: i32, version: usize) -> Result<i32> {
    let mut database =
        Database::open(path, &Schema { application, migrations: &STEPS[..version] })?;
    database.with(|db| db.query_row("SELECT a FROM t", [], |row| row.get(0)))
}

#[test]
fn each_migration_runs_once_and_other_files_are_left_alone() {
    let dir = tempfile::tempdir().unwrap();
    let path = dir.path().join("x.db");
    assert_eq!([1, 2, 2].map(|version| value(&path, 7, version).unwrap()), [1, 2, 2]);
    assert_eq!(path.metadata().unwrap().mode() & 0o777, 0o600);
    assert!(value(&path, 7, 1).unwrap_err().to_string().contains("upgrade"));
    assert!(value(&path, 8, 2).unwrap_err().to_string().contains("other database"));

    std::fs::write(&path, [1; 5000]).unwrap();
    let message = value(&path, 7, 2).unwrap_err().to_string();
    assert!(message.contains("x.db") && message.contains("backup"), "{message}");
    assert_eq!(std::fs::read(&path).unwrap(), [1; 5000]);
}

/// Rows of many sizes under scattered numbers, with an index, a trigger and free pages.
const SAMPLE: Schema = Schema {
    application: 7,
    migrations: &["
        CREATE TABLE mail (id INTEGER PRIMARY KEY AUTOINCREMENT, owner INTEGER, body BLOB);
        CREATE INDEX owners ON mail (owner);
        CREATE TABLE total (count); INSERT INTO total VALUES (0);
        CREATE TRIGGER counting AFTER INSERT ON mail BEGIN UPDATE total SET count = count + 1; END;
    "],
};
const TIDY: &str = "DELETE FROM total; INSERT INTO total SELECT count(*) FROM mail";
const ROWS: i64 = 40;
const PAGE: usize = 4096;

fn row(number: i64) -> (i64, Vec<u8>) {
    let length = if number == 9 { 10_000 } else { 500 };
    (number.pow(9), vec![number as u8; length])
}

fn add(db: &Connection, numbers: impl IntoIterator<Item = i64>) -> rusqlite::Result<()> {
    numbers.into_iter().map(row).try_for_each(|(id, body)| {
        db.execute("INSERT INTO mail VALUES (?1, ?1 % 3, ?2)", (id, body)).map(drop)
    })
}

/// Through the index, as mail is found.
fn rows(database: &mut Database) -> Result<Vec<(i64, Vec<u8>)>> {
    let sql = "SELECT id, body FROM mail INDEXED BY owners WHERE owner >= 0 ORDER BY id";
    database.with(|db| db.prepare(sql)?.query_map([], |row| row.try_into())?.collect())
}

fn all_rows() -> Vec<(i64, Vec<u8>)> {
    (1..=ROWS).map(row).collect()
}

fn start(path: &Path) -> Result<Database> {
    Database::open(path, &SAMPLE)?.checked(&SAMPLE, TIDY)
}

/// A new folder, in memory if possible, whose database and log have these bytes.
fn folder_with([file, log]: [&[u8]; 2]) -> (TempDir, PathBuf) {
    let dir = tempfile::tempdir_in("/dev/shm").or_else(|_| tempfile::tempdir()).unwrap();
    let path = dir.path().join("x.db");
    fs::write(&path, file).unwrap();
    fs::write(room::log_of(&path), log).unwrap();
    (dir, path)
}

/// The database and its log, as a crash leaves them when the last ten rows are only in the log.
fn crashed() -> [Vec<u8>; 2] {
    let (_dir, path) = folder_with([b"", b""]);
    start(&path).unwrap().change(|db| add(db, 1..=ROWS - 10)).unwrap();
    let mut database = start(&path).unwrap();
    database.change(|db| add(db, ROWS - 9..ROWS)).unwrap();
    database.change(|db| add(db, [ROWS])).unwrap();
    [&path, &room::log_of(&path)].map(|path| fs::read(path).unwrap())
}

/// The database after a clean stop.
fn stopped() -> Vec<u8> {
    let (_dir, path) = folder_with(crashed().each_ref().map(Vec::as_slice));
    drop(start(&path).unwrap());
    fs::read(path).unwrap()
}

/// The same rows as an earlier release stored them.
fn without_checksums() -> Vec<u8> {
    let (_dir, path) = folder_with([b"", b""]);
    let mut db = Connection::open(&path).unwrap();
    set_up(&mut db, true, 0, &SAMPLE).and_then(|()| add(&db, 1..=ROWS)).unwrap();
    drop(db);
    fs::read(path).unwrap()
}

fn flipped(bytes: &[u8], bit: usize) -> Vec<u8> {
    let mut bytes = bytes.to_vec();
    bytes[bit / 8] ^= 1 << (bit % 8);
    bytes
}

/// Bits at a prime distance, which fall in every part of a page and on every bit of a byte.
fn bits(bytes: std::ops::Range<usize>, prime: usize) -> impl Iterator<Item = usize> {
    (bytes.start * 8..bytes.end * 8).step_by(prime)
}

#[test]
fn a_flipped_bit_anywhere_in_a_database_changes_nothing() {
    let file = stopped();
    let header_and_trailer = bits(0..112, 11).chain(bits(PAGE - 16..PAGE, 13));
    for bit in header_and_trailer.chain(bits(0..file.len(), 7919)) {
        let (_dir, path) = folder_with([&flipped(&file, bit), b""]);
        let mut database = Database::open(&path, &SAMPLE).unwrap();
        assert!(rows(&mut database).unwrap() == all_rows(), "bit {bit}");
        assert_eq!(database.damage_warning(), None);
    }
}

#[test]
fn a_wrong_byte_is_named_and_put_right_on_the_disk() {
    let file = stopped();
    let mut damaged = file.clone();
    for at in [1, 2 * PAGE - 15, file.len() - 99] {
        damaged[at] ^= 0xa5;
    }
    let (_dir, path) = folder_with([&damaged, b""]);
    let log = logged(|| drop(start(&path).unwrap()));
    assert!(log.contains(&format!("corrected a damaged byte in {}", path.display())), "{log}");
    assert!(fs::read(&path).unwrap() == file);
}

#[test]
fn a_flipped_bit_in_the_log_of_a_crash_changes_nothing_or_is_named() {
    let [file, log] = crashed();
    let frames = loopmix_vfs::frames_in(&log[..]) as usize;
    let last = 32 + (frames - 1) * (24 + PAGE);
    let headers = bits(0..56, 23).chain(bits(last..last + 24, 11));
    let mut named = 0;
    for bit in headers.chain(bits(56..last + 24 + PAGE, 12_007)) {
        let (_dir, path) = folder_with([&file, &flipped(&log, bit)]);
        let mut found = Vec::new();
        let said = logged(|| found = rows(&mut start(&path).unwrap()).unwrap());
        if found != all_rows() {
            assert!(bit / 8 < 32 || (bit / 8 - 32) % (24 + PAGE) < 24, "bit {bit} is in a page");
            assert!(all_rows().starts_with(&found) && said.contains("x.db-wal"), "bit {bit}");
            named += 1;
        }
    }
    assert!(named > 20);
    let (_dir, path) = folder_with([&file, &log]);
    assert_eq!(logged(|| drop(start(&path).unwrap())), "");
}

#[test]
fn a_log_that_is_damaged_while_in_use_is_never_believed() {
    for (bytes, is_corrected) in [(1, true), (2, false)] {
        let (_dir, path) = folder_with([&stopped(), b""]);
        let mut writer = start(&path).unwrap();
        writer.change(|db| add(db, [ROWS + 1])).unwrap();
        let mut log = fs::read(room::log_of(&path)).unwrap();
        let body = log.windows(500).position(|bytes| bytes == row(ROWS + 1).1).unwrap();
        log[body..][..bytes].fill(0);
        fs::write(room::log_of(&path), log).unwrap();
        let last = rows(&mut Database::open(&path, &SAMPLE).unwrap()).map(|mut rows| rows.pop());
        assert_eq!(last.ok().flatten(), is_corrected.then(|| row(ROWS + 1)));
    }
}

#[test]
fn a_frame_that_cannot_be_corrected_costs_only_its_page_and_no_later_change() {
    // A page of rows, and the first page, without which nothing could be read.
    for (content, most_lost) in [(&row(ROWS + 1).1[..], 7), (b"SQLite format", 0)] {
        let (_dir, path) = folder_with([&stopped(), b""]);
        let mut database = start(&path).unwrap();
        database.change(|db| add(db, ROWS + 1..=ROWS + 20)).unwrap();
        let mut log = fs::read(room::log_of(&path)).unwrap();
        let at = log.windows(content.len()).rposition(|bytes| bytes == content).unwrap();
        log[at..][..8].fill(0xee);
        fs::write(room::log_of(&path), log).unwrap();

        database.with(|db| db.pragma_update(None, "wal_autocheckpoint", 1)).unwrap();
        let later = |db: &Connection| db.execute("UPDATE mail SET body = x'07' WHERE id = 1", []);
        let said = logged(|| assert_eq!(database.change(later).unwrap(), 1));
        assert!(said.contains("x.db-wal is damaged"), "{said}");
        assert!(database.damage_warning().unwrap().contains("restart"));
        drop(database);

        let saved = rows(&mut start(&path).unwrap()).unwrap();
        assert_eq!(saved[0], (1, vec![7]));
        let written = Vec::from_iter((2..=ROWS + 20).map(row));
        assert!(saved[1..].iter().all(|row| written.contains(row)));
        let lost = written.len() - saved[1..].len();
        assert!(lost <= most_lost, "{lost}");
        assert_eq!(damage_warning(&path).is_some(), lost > 0);
    }
}

#[test]
fn worse_damage_is_named_and_a_restart_saves_the_rows_of_all_other_pages() {
    let file = stopped();
    let mut losses = Vec::new();
    for page in 1..file.len() / PAGE {
        let mut damaged = file.clone();
        // A sector of zeros, or noise.
        damaged[page * PAGE..][..PAGE][3584 * (page % 2)..][..512]
            .fill(0x5a * (1 - page as u8 % 2));
        let (_dir, path) = folder_with([&damaged, b""]);
        match rows(&mut Database::open(&path, &SAMPLE).unwrap()) {
            Ok(rows) => assert!(rows == all_rows()),
            Err(error) => {
                assert!(error.to_string().contains("x.db is damaged; restart"), "{error}")
            }
        }
        let mut database = start(&path).unwrap();
        let saved = rows(&mut database).unwrap();
        assert!(saved.iter().all(|row| all_rows().contains(row)));
        let count = |db: &mut Connection| db.query_row("SELECT * FROM total", [], |row| row.get(0));
        assert_eq!(database.with::<i64>(count).unwrap(), saved.len() as i64);
        if saved != all_rows() {
            assert!(database.damage_warning().unwrap().contains("delete"));
            assert!(fs::read(path.with_added_extension("damaged")).unwrap() == damaged);
            losses.push(ROWS as usize - saved.len());
        }
        database.change(|db| add(db, [ROWS + 1])).unwrap();
    }
    // The table's root, each leaf, and two overflow pages of one row.
    losses.sort_unstable();
    assert_eq!((losses.pop(), losses.iter().sum()), (Some(ROWS as usize), ROWS as usize + 2));
}

#[test]
fn a_page_of_zeros_is_not_taken_for_the_end_of_a_row() {
    let mut file = stopped();
    let is_last_of_the_long_row = |page: &&mut [u8]| page.starts_with(&[0, 0, 0, 0, 9, 9]);
    file.chunks_mut(PAGE).find(is_last_of_the_long_row).unwrap().fill(0);
    let (_dir, path) = folder_with([&file, b""]);
    assert!(rows(&mut Database::open(&path, &SAMPLE).unwrap()).is_err());
}

#[test]
fn a_file_of_an_earlier_release_gets_checksums_once_nobody_else_has_it_open() {
    let (_dir, path) = folder_with([&without_checksums(), b""]);
    let has_checksums = |database: &Database| loopmix_vfs::has_checksums(&database.connection);
    let mut other = Database::open(&path, &SAMPLE).unwrap();
    assert!(!has_checksums(&start(&path).unwrap()));
    other.change(|db| db.execute("DELETE FROM mail WHERE id > ?", [row(ROWS - 1).0])).unwrap();
    drop(other);
    let mut database = start(&path).unwrap();
    assert!(has_checksums(&database) && database.damage_warning().is_none());
    assert!(rows(&mut database).unwrap() == all_rows()[..ROWS as usize - 1]);
    let insert = |db: &Connection| {
        db.query_row("INSERT INTO mail (owner) VALUES (0) RETURNING id", [], |row| row.get(0))
    };
    assert_eq!(database.change::<i64>(insert).unwrap(), row(ROWS).0 + 1);
}

#[test]
fn a_converted_or_restored_file_says_itself_that_it_has_a_log() {
    let (dir, path) = folder_with([&without_checksums(), b""]);
    let _database = start(&path).unwrap();
    let mut dump = Vec::new();
    Snapshot::take(&path).unwrap().write(&mut dump, &Into::into).unwrap();
    let (copy, name) = tempfile::NamedTempFile::new_in(&dir).unwrap().into_parts();
    let copy_path = name.to_path_buf();
    load(&mut &dump[..], &copy_path, || name.close()).unwrap();
    for file in [fs::File::open(&path).unwrap(), copy] {
        let mut versions = [0; 2];
        file.read_exact_at(&mut versions, 18).unwrap();
        assert_eq!(versions, [2, 2]);
    }
    // The file, its log, its shared memory and its witness.
    assert_eq!(dir.path().read_dir().unwrap().count(), 4);
}

#[test]
fn a_dump_of_another_length_than_was_announced_is_an_error() {
    let (_dir, path) = folder_with([&stopped(), b""]);
    let mut snapshot = Snapshot::take(&path).unwrap();
    snapshot.bytes += 1;
    let error = snapshot.write(&mut Vec::new(), &Into::into).unwrap_err();
    assert!(error.to_string().contains("x.db changed"), "{error}");
}

#[test]
fn pages_that_a_restore_frees_have_checksums_too() {
    let (_dir, path) = folder_with([b"", b""]);
    // Restoring the row makes a counter of several pages, which the dump then deletes.
    let name = "n".repeat(5 * PAGE);
    let sql = format!(
        "CREATE TABLE {name} (id INTEGER PRIMARY KEY AUTOINCREMENT);
         INSERT INTO {name} VALUES (1); DELETE FROM sqlite_sequence"
    );
    start(&path).unwrap().change(|db| db.execute_batch(&sql)).unwrap();
    let (_other_dir, copy) = folder_with([b"", b""]);
    snapshot(&path, &copy).unwrap();
    assert!(fs::read(copy).unwrap().chunks(PAGE).all(|page| !page.ends_with(&[0; 16])));
}

#[test]
fn a_linked_database_is_converted_and_salvaged_where_it_lies() {
    let mut damaged = stopped();
    let at = damaged.windows(500).position(|bytes| bytes == row(ROWS).1).unwrap();
    damaged[at..][..8].fill(0);
    for (file, has_loss) in [(without_checksums(), false), (damaged, true)] {
        let (_dir, target) = folder_with([&file, b""]);
        let state = tempfile::tempdir().unwrap();
        let link = state.path().join("link.db");
        std::os::unix::fs::symlink(&target, &link).unwrap();
        let mut database = start(&link).unwrap();
        assert!(link.is_symlink() && loopmix_vfs::has_checksums(&database.connection));
        assert_eq!(rows(&mut database).unwrap() != all_rows(), has_loss);
        assert_eq!(database.damage_warning().is_some(), has_loss);
        assert!(room::log_of(&link).exists());
    }
}

#[test]
fn no_flipped_bit_in_a_file_without_checksums_causes_a_panic_or_an_error_without_its_name() {
    let file = without_checksums();
    let starts_of_pages = (0..file.len()).step_by(PAGE).flat_map(|at| bits(at..at + 20, 37));
    for bit in starts_of_pages.chain(bits(0..file.len(), 20_011)) {
        let (_dir, path) = folder_with([&flipped(&file, bit), b""]);
        if let Err(error) = start(&path).and_then(|mut database| rows(&mut database)) {
            assert!(error.to_string().contains("x.db"), "{error}");
        }
    }
}

#[test]
fn other_programs_can_read_and_vacuum_a_database_and_change_one_that_is_in_use() {
    let programs: [fn(&Connection) -> rusqlite::Result<()>; 2] = [
        // Its close moves our log into the file.
        |db| db.query_row("SELECT count(*) FROM mail", [], |_| Ok(())),
        |db| db.execute_batch("UPDATE mail SET owner = 1; VACUUM"),
    ];
    for program in programs {
        let (_dir, path) = folder_with(crashed().each_ref().map(Vec::as_slice));
        program(&Connection::open(&path).unwrap()).unwrap();
        let mut database = start(&path).unwrap();
        assert!(rows(&mut database).unwrap() == all_rows());

        program(&Connection::open(&path).unwrap()).unwrap();
        add(&Connection::open(&path).unwrap(), [ROWS + 1]).unwrap();
        database.change(|db| add(db, [ROWS + 2])).unwrap();
        drop(database);
        let mut database = start(&path).unwrap();
        assert_eq!(rows(&mut database).unwrap().len() as i64, ROWS + 2);
        assert_eq!(database.damage_warning(), None);
    }
}

#[test]
fn erasing_the_log_waits_for_no_reader_and_works_once_that_has_gone() {
    let (_dir, path) = folder_with([&stopped(), b""]);
    let mut database = start(&path).unwrap();
    let reader = Connection::open(&path).unwrap();
    reader.execute_batch("BEGIN; SELECT 1 FROM total").unwrap();
    database.change(|db| add(db, [ROWS + 1])).unwrap();
    let is_in_log = || fs::read(room::log_of(&path)).unwrap().iter().any(|&byte| byte != 0);
    // An erasure that waited would see the reader go.
    std::thread::scope(|scope| {
        let (done, erased) = std::sync::mpsc::channel();
        scope.spawn(move || erased.recv_timeout(LOCK_PATIENCE * 4 / 5).map(|()| drop(reader)));
        database.erase_log().unwrap();
        assert!(is_in_log());
        done.send(()).unwrap();
    });
    database.erase_log().unwrap();
    assert!(!is_in_log());
}

#[test]
fn what_a_power_cut_has_left_of_an_erasure_goes_with_the_next() {
    let mut log = vec![0; loopmix_vfs::LOG_ROOM as usize];
    log[20 * PAGE..][..12].copy_from_slice(b"deleted mail");
    let (_dir, path) = folder_with([&stopped(), &log]);
    start(&path).unwrap().erase_log().unwrap();
    assert!(fs::read(room::log_of(&path)).unwrap().iter().all(|&byte| byte == 0));
}

/// What `work` logs on this thread.
fn logged(work: impl FnOnce()) -> String {
    struct Recorder;
    thread_local!(static LINES: RefCell<String> = RefCell::default());
    impl log::Log for Recorder {
        fn enabled(&self, _: &log::Metadata) -> bool {
            true
        }
        fn log(&self, record: &log::Record) {
            LINES.with_borrow_mut(|lines| *lines += &format!("{}\n", record.args()));
        }
        fn flush(&self) {}
    }
    let _ = log::set_logger(&Recorder);
    log::set_max_level(log::LevelFilter::Warn);
    LINES.take();
    work();
    LINES.take()
}
