//! A client whose database is on a full disk, is damaged, or is used by another program.

use std::fs;
use std::path::{Path, PathBuf};

use loopmix_testkit::{fill_disk, on_small_disk};

use super::*;

impl Host {
    fn file(&self) -> PathBuf {
        self.dir.path().join("state").join(store::FILE)
    }

    fn receive_from_self(&mut self, bodies: &[Vec<u8>]) {
        for body in bodies {
            self.core.send(&self.core.address(), body, SendOptions::default(), self.now).unwrap();
        }
        let has_all = (0..30).any(|_| {
            self.run(1);
            self.core.status(self.now).inbox == bodies.len() as u64
        });
        assert!(has_all);
    }

    /// Runs `meanwhile` while the client is stopped.
    fn restart(self, meanwhile: impl FnOnce()) -> Self {
        let Self { core, dir, now, .. } = self;
        drop(core);
        meanwhile();
        Self { core: open(&dir, now), dir, now, ..Self::new() }
    }

    fn read_all(&self) -> Vec<Vec<u8>> {
        let read = || {
            let message = self.core.receive(|| self.now).unwrap()?;
            self.core.confirm(message.id).unwrap();
            Some(message.body)
        };
        let mut bodies = Vec::from_iter(std::iter::from_fn(read));
        bodies.sort();
        bodies
    }

    fn has_on_disk(&self, bytes: &[u8]) -> bool {
        [self.file(), self.file().with_extension("db-wal")]
            .iter()
            .any(|file| fs::read(file).unwrap().windows(bytes.len()).any(|window| window == bytes))
    }
}

/// Flips a bit in so many of these `bytes` in `file`, from the sixth on.
fn damage(file: &Path, bytes: &[u8], count: usize) {
    let mut content = fs::read(file).unwrap();
    let at = content.windows(bytes.len()).position(|window| window == bytes).unwrap();
    content[at + 5..][..count].iter_mut().for_each(|byte| *byte ^= 1);
    fs::write(file, content).unwrap();
}

#[test]
fn a_flipped_bit_does_not_change_a_message() {
    let mut host = Host::new();
    host.receive_from_self(&[b"Pay 1000".into()]);
    host.run(20);
    let file = host.file();
    let host = host.restart(|| damage(&file, b"Pay 1000", 1));
    assert_eq!(host.read_all(), [b"Pay 1000"]);
}

#[test]
fn worse_damage_costs_only_the_messages_that_it_touches_and_is_named() {
    let mut host = Host::new();
    let bodies = [1, 2, 3].map(|mark| vec![mark; 3000]);
    host.receive_from_self(&bodies);
    host.run(20);
    let unsent = host.write_to_self();
    let file = host.file();
    let content = rusqlite::Connection::open(&file)
        .and_then(|db| {
            db.query_row("SELECT content FROM contents WHERE id = ?", [unsent.0], |row| {
                row.get::<_, Vec<u8>>(0)
            })
        })
        .unwrap();
    let mut host = host.restart(|| {
        damage(&file, &bodies[1], 2);
        damage(&file, &content[..100], 2);
    });
    let status = host.core.status(host.now);
    assert!(status.warnings.iter().any(|it| it.contains("client.db was damaged")));
    assert_eq!(host.read_all(), [&bodies[0][..], &bodies[2]]);
    let entry = host.core.outbox(Some(unsent), host.now).unwrap().remove(0);
    assert!(
        entry.state == Delivery::GivenUp && entry.reason.as_ref().unwrap().contains("damage"),
        "{entry:?}"
    );
    host.receive_from_self(&bodies[..1]);
    assert_eq!(host.read_all(), bodies[..1]);
}

#[test]
fn the_largest_message_can_be_read_on_a_full_disk_and_its_room_used_again() {
    let host = Host::new();
    let folder = host.dir.path().to_owned();
    let Host { core, dir, now, .. } = host;
    drop(core);
    on_small_disk(&folder, 2 << 10, || {
        let bodies = [1, 2].map(|mark| vec![mark; crate::MAX_MESSAGE_BYTES]);
        let mut database = store::open(&folder.join("state")).unwrap();
        let handle = ReplyHandle(crate::handle::Way::Blocks([0; 16]));
        for body in &bodies {
            database.change(|db| store::inbox::add(db, &handle, body)).unwrap();
        }
        drop(database);
        fill_disk(&folder);
        let mut host = Host { core: open(&dir, now), dir, ..Host::new() };
        let refused = host.core.send(&host.core.address(), &bodies[0], SendOptions::default(), now);
        assert!(refused.unwrap_err().to_string().contains("free some space"));
        fill_disk(&folder);
        assert!(host.read_all() == bodies);
        host.receive_from_self(&[vec![3; 5000]]);
        assert_eq!(host.read_all(), [[3; 5000]]);
    });
}

#[test]
fn incomplete_messages_expire_on_a_full_disk_though_the_log_cannot_take_them_all() {
    let Host { core, dir, now, .. } = Host::new();
    drop(core);
    let folder = dir.path().to_owned();
    on_small_disk(&folder, 4 << 10, || {
        let old =
            "WITH RECURSIVE numbers (n) AS (SELECT 1 UNION ALL SELECT n + 1 FROM numbers LIMIT 200)
                   INSERT INTO partials SELECT randomblob(16), 2, 1, -1, 0 FROM numbers;
                   INSERT INTO fragments SELECT name, 0, zeroblob(5000) FROM partials";
        store::open(&folder.join("state")).unwrap().change(|db| db.execute_batch(old)).unwrap();
        fill_disk(&folder);
        let mut host = Host { core: open(&dir, now), dir, ..Host::new() };
        let has_expired_some = (0..5).any(|_| {
            host.run(1);
            host.core.status(host.now).dropped.get("incomplete").is_some_and(|&count| count > 0)
        });
        assert!(has_expired_some);
    });
}

#[test]
fn mail_that_was_read_is_erased_once_another_reader_has_gone() {
    let mut host = Host::new();
    host.run(1);
    let reader = rusqlite::Connection::open(host.file()).unwrap();
    reader.execute_batch("BEGIN; SELECT * FROM missed").unwrap();
    host.receive_from_self(&[b"a secret".into()]);
    assert_eq!(host.read_all(), [b"a secret"]);
    host.run(20);
    assert!(host.has_on_disk(b"a secret"));
    drop(reader);
    host.run(2);
    assert!(!host.has_on_disk(b"a secret"));
}

#[test]
fn a_client_that_has_waited_for_its_database_does_not_blame_its_provider() {
    let mut host = Host::new();
    host.run(10);
    let blames_itself = |host: &Host, now| {
        let problem = host.core.status(now).problem;
        problem.inspect(|it| assert!(it.contains("client.db") && !it.contains("regist"), "{it}"))
    };
    for stall in [5, 40] {
        let moments = (1..=10 * stall).map(|tenths| host.now.plus(tenths * SECOND / 10));
        assert!(moments.filter_map(|now| blames_itself(&host, now)).count() > 0);
        host.now = host.now.plus(stall * SECOND);
        host.core.handle_timeout(host.now);
        assert!(blames_itself(&host, host.now).is_some());
        host.run(5);
        assert_eq!(host.core.status(host.now).problem, None);
    }
}
