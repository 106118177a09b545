//! The client's SQLite database and its schema. Each submodule has its own tables.

pub(crate) mod correspondents;
mod file;
pub(crate) mod inbox;
pub(crate) mod missed;
pub(crate) mod outbox;
pub(crate) mod partials;
pub(crate) mod replies;

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_base::database::Schema;

pub(crate) use self::file::{changes, is_log_empty, open};

pub(crate) const FILE: &str = "client.db";

/// How long to remember finished messages, and at most unused reply blocks. It is longer than
/// providers keep mail by default, so whatever waits in a mailbox can still be recognised.
const RETENTION: Duration = Duration::from_secs(90 * 86_400);

/// A message's `name` is its id, followed for a reply by the address of the reply blocks' holder.
/// Once the reply is finished, only a hash of that is kept.
///
/// Triggers keep the one row of `totals`, so that no limit takes a count. Its `fragments` leave
/// replies out.
const SCHEMA: Schema = Schema {
    application: i32::from_be_bytes(*b"lmxC"),
    migrations: &["
        CREATE TABLE outbox (id INTEGER PRIMARY KEY AUTOINCREMENT, recipient BLOB, slot BLOB, body BLOB NOT NULL);
        CREATE TABLE inbox (id INTEGER PRIMARY KEY AUTOINCREMENT, handle TEXT NOT NULL, body BLOB NOT NULL);
        CREATE TABLE partials (
            name BLOB PRIMARY KEY, count INTEGER NOT NULL, have INTEGER NOT NULL, updated INTEGER NOT NULL
        );
        CREATE TABLE fragments (name BLOB, position INTEGER, data BLOB NOT NULL, PRIMARY KEY (name, position));
        CREATE TABLE finished (name BLOB NOT NULL UNIQUE, time INTEGER NOT NULL);
        CREATE INDEX finished_by_time ON finished (time);
        CREATE TABLE slots (handle BLOB NOT NULL, last_epoch INTEGER NOT NULL, slot BLOB NOT NULL);
        CREATE INDEX slots_by_handle ON slots (handle);
        CREATE TABLE stubs (
            identifier BLOB PRIMARY KEY, slot BLOB NOT NULL, key BLOB NOT NULL, hops BLOB NOT NULL,
            holder BLOB NOT NULL, time INTEGER NOT NULL
        );
        CREATE INDEX stubs_by_slot ON stubs (slot);
    ", "
        PRAGMA secure_delete = ON;
        DELETE FROM finished WHERE length(name) > 16;
        CREATE INDEX finished_replies ON finished (time) WHERE length(name) > 16;
        ALTER TABLE stubs ADD COLUMN epoch INTEGER;
        CREATE INDEX stubs_by_time ON stubs (time);
        CREATE INDEX stubs_by_epoch ON stubs (epoch);

        CREATE TABLE outgoing (
            id INTEGER PRIMARY KEY AUTOINCREMENT, purpose INTEGER NOT NULL, shown_recipient TEXT,
            bytes INTEGER NOT NULL DEFAULT 0, time INTEGER NOT NULL DEFAULT 0, deadline INTEGER, receipt_name BLOB,
            state INTEGER NOT NULL DEFAULT 0, reason TEXT,
            sent INTEGER NOT NULL DEFAULT 0, credit INTEGER NOT NULL DEFAULT 0, has_arrived INTEGER NOT NULL DEFAULT 0,
            repeat_at INTEGER
        );
        CREATE INDEX outgoing_by_receipt ON outgoing (receipt_name) WHERE receipt_name IS NOT NULL;
        CREATE TABLE contents (
            id INTEGER PRIMARY KEY, message BLOB NOT NULL, recipient BLOB, handle BLOB, slots BLOB, content BLOB NOT NULL
        );
        INSERT INTO outgoing (id, purpose) SELECT id, 0 FROM outbox;
        INSERT INTO contents SELECT id, zeroblob(16), recipient, NULL, slot, body FROM outbox;
        DROP TABLE outbox;
        CREATE TABLE correspondents (hash BLOB PRIMARY KEY);
        CREATE TABLE missed (refused INTEGER NOT NULL, expired INTEGER NOT NULL);
        INSERT INTO missed VALUES (0, 0);
    ", "
        ALTER TABLE outgoing ADD COLUMN at_risk INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE outgoing ADD COLUMN is_dated INTEGER NOT NULL DEFAULT 1;
        ALTER TABLE outgoing ADD COLUMN has_ended INTEGER NOT NULL DEFAULT 1;
        UPDATE outgoing SET at_risk = sent, has_ended = 0 WHERE id IN (SELECT id FROM contents);
        CREATE INDEX outgoing_ended ON outgoing (is_dated, time) WHERE has_ended;
        CREATE INDEX inbox_by_lane ON inbox (substr(handle, 1, 10) <> 'anonymous-');
        CREATE INDEX slots_by_epoch ON slots (last_epoch);
        ALTER TABLE partials ADD COLUMN is_stalled INTEGER NOT NULL DEFAULT 0;
        CREATE INDEX partials_by_time ON partials (updated);
        CREATE INDEX partials_moving ON partials (updated) WHERE NOT is_stalled;

        CREATE TABLE totals (
            unread INTEGER NOT NULL, unread_bytes INTEGER NOT NULL, fragments INTEGER NOT NULL, stalled INTEGER NOT NULL
        );
        INSERT INTO totals SELECT count(*), coalesce(sum(length(body)), 0),
            (SELECT coalesce(sum(have), 0) FROM partials WHERE length(name) = 16), 0 FROM inbox;
        CREATE TRIGGER inbox_added AFTER INSERT ON inbox BEGIN
            UPDATE totals SET unread = unread + 1, unread_bytes = unread_bytes + length(new.body);
        END;
        CREATE TRIGGER inbox_removed AFTER DELETE ON inbox BEGIN
            UPDATE totals SET unread = unread - 1, unread_bytes = unread_bytes - length(old.body);
        END;
        CREATE TRIGGER partial_added AFTER INSERT ON partials BEGIN
            UPDATE totals SET fragments = fragments + new.have * (length(new.name) = 16);
        END;
        CREATE TRIGGER partial_stalled AFTER UPDATE OF is_stalled ON partials BEGIN
            UPDATE totals SET stalled = stalled + new.is_stalled - old.is_stalled;
        END;
        CREATE TRIGGER partial_removed AFTER DELETE ON partials BEGIN
            UPDATE totals SET fragments = fragments - old.have * (length(old.name) = 16), stalled = stalled - old.is_stalled;
        END;
    "],
};

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}

fn time(seconds: i64) -> SystemTime {
    UNIX_EPOCH + Duration::from_secs(seconds.clamp(0, i64::from(u32::MAX) << 8).cast_unsigned())
}

/// For a column whose bytes are not what this program wrote.
fn damaged(column: usize) -> rusqlite::Error {
    rusqlite::Error::InvalidColumnType(column, "damaged".into(), rusqlite::types::Type::Blob)
}
