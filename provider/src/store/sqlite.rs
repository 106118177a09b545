//! The embedded store, in SQLite.

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use loopmix_base::database::{Database, Schema, is_damage};
use loopmix_base::error::cause_of;
use loopmix_crypto::PublicKey;
use loopmix_protocol::user::{AccountKey, Content, Missed};
use rusqlite::{OptionalExtension, Row, params};

use super::{
    Arrival, Batch, Clash, EXPIRY_BATCH, Expiry, Queue, QueueNumber, Serial, ServerRun, Store,
    StoredPacket, Want, missed, number, numbered, seconds, sized, user,
};
use crate::store::User;

pub(super) const FILE: &str = "mail.db";

/// Mail is appended in order of arrival, so writing is sequential and the oldest is at the front.
/// AUTOINCREMENT never reuses a serial number, so an old receipt cannot delete new mail.
const SCHEMA: Schema = Schema {
    application: i32::from_be_bytes(*b"lmxP"),
    migrations: &["
        CREATE TABLE accounts (
            id INTEGER PRIMARY KEY,
            name TEXT NOT NULL UNIQUE,
            key BLOB NOT NULL,
            sent INTEGER NOT NULL DEFAULT 0,
            received INTEGER NOT NULL DEFAULT 0,
            rate_limited INTEGER NOT NULL DEFAULT 0,
            over_quota INTEGER NOT NULL DEFAULT 0
        );
        CREATE TABLE mail (
            serial INTEGER PRIMARY KEY AUTOINCREMENT,
            account INTEGER NOT NULL,
            received INTEGER NOT NULL,
            content INTEGER NOT NULL,
            identifier BLOB NOT NULL,
            payload BLOB NOT NULL
        );
        CREATE INDEX mailboxes ON mail (account);
    ", "
        -- From this version on, a row whose account is the complement of an id is in its reply queue.
        ALTER TABLE accounts ADD COLUMN expired INTEGER NOT NULL DEFAULT 0;
    ", "
        -- From this version on, pages may have checksums, which an earlier release would not keep up.
    "],
};

/// In KiB, for each connection: enough for the index of some millions of packets.
const CACHE: i32 = 96 << 10;

pub(super) struct Sqlite {
    pub(super) database: Database,
}

impl Sqlite {
    pub(super) fn open(state_dir: &Path) -> Result<Self> {
        let mut database = Database::open(&state_dir.join(FILE), &SCHEMA)?;
        database.with(|db| db.pragma_update(None, "cache_size", -CACHE))?;
        Ok(Self { database })
    }

    /// For the provider as it starts: see [`Database::checked`]. No table depends on another.
    pub(super) fn check(state_dir: &Path) -> Result<()> {
        Database::open(&state_dir.join(FILE), &SCHEMA)?.checked(&SCHEMA, "").map(drop)
    }

    /// Some of all mail, in order, with each packet's account and time of arrival.
    pub(super) fn mail_after(
        &mut self,
        after: Serial,
    ) -> Result<Vec<(Serial, i64, i64, StoredPacket)>> {
        let sql = "SELECT serial, content, identifier, payload, account, received FROM mail
                   WHERE serial > ? ORDER BY serial LIMIT 8192";
        let read = |row: &Row| Ok((Serial(row.get(0)?), row.get(4)?, row.get(5)?, piece_in(row)?));
        self.database.with(|db| db.prepare_cached(sql)?.query_map([after.0], read)?.collect())
    }
}

impl Store for Sqlite {
    fn add_accounts(
        &mut self,
        accounts: &[(String, AccountKey)],
        progress: &dyn Fn(usize),
    ) -> Result<()> {
        // In the table's order, so that each page is written once.
        let mut order = Vec::from_iter(
            accounts.iter().enumerate().map(|(index, (_, key))| (number(key.sender()), index)),
        );
        order.sort_unstable();
        let clash = self.database.with(|db| {
            let all = db.transaction_with_behavior(rusqlite::TransactionBehavior::Immediate)?;
            let mut insert = all.prepare("INSERT OR IGNORE INTO accounts (id, name, key) VALUES (?, ?, ?)")?;
            let mut rival = all.prepare("SELECT name FROM accounts WHERE (id = ?1 OR name = ?2) AND (name != ?2 OR key != ?3)")?;
            for (done, &(id, index)) in order.iter().enumerate() {
                let (name, key) = &accounts[index];
                let account = params![id, name, key.0.as_bytes()];
                if insert.execute(account)? == 0
                    && let Some(other) = rival.query_row(account, |row| row.get::<_, String>(0)).optional()?
                {
                    return Ok(Some(Clash { index, same_name: other == *name, other }));
                }
                progress(done);
            }
            drop((insert, rival));
            all.commit().map(|()| None)
        })?;
        clash.map_or(Ok(()), |clash| Err(clash.into()))
    }

    fn remove_account(&mut self, name: &str) -> Result<Option<AccountKey>> {
        let sql = "DELETE FROM accounts WHERE name = ? RETURNING key";
        self.database
            .delete_some(&mut 1, |db, _| db.query_row(sql, [name], |row| key_in(row, 0)).optional())
    }

    fn each_account(&mut self, visit: &mut dyn FnMut(AccountKey, Missed)) -> Result<()> {
        self.database.with(|db| {
            let mut all = db.prepare("SELECT key, over_quota, expired FROM accounts")?;
            let read = |row: &Row| Ok((key_in(row, 0)?, missed(row.get(1)?, row.get(2)?)));
            all.query_map([], read)?.try_for_each(|row| row.map(|(key, missed)| visit(key, missed)))
        })
    }

    fn users(&mut self, after: &str, count: u32) -> Result<Vec<User>> {
        let sql = "SELECT name, key, (SELECT count(*) FROM mail WHERE account IN (id, ~id)), sent, received, rate_limited, over_quota, expired
                   FROM accounts WHERE name > ? ORDER BY name LIMIT ?";
        let read = |row: &Row| {
            Ok(user(
                row.get(0)?,
                key_in(row, 1)?,
                [row.get(2)?, row.get(3)?, row.get(4)?, row.get(5)?, row.get(6)?, row.get(7)?],
            ))
        };
        self.database
            .with(|db| db.prepare_cached(sql)?.query_map(params![after, count], read)?.collect())
    }

    fn queue_sizes(&mut self) -> Result<HashMap<QueueNumber, u32>> {
        let sql = "SELECT account, count(*) FROM mail GROUP BY account";
        let read = |row: &Row| Ok(sized(row.get(0)?, row.get(1)?));
        self.database.with(|db| db.prepare(sql)?.query_map([], read)?.collect())
    }

    fn commit(&mut self, batch: &Batch, arrival: Arrival) -> Result<Option<Serial>> {
        self.database.change(|db| {
            let sql = "SELECT seq FROM sqlite_sequence WHERE name = 'mail'";
            let used = db.prepare_cached(sql)?.query_row([], |row| row.get(0)).optional()?;
            let mut serial = arrival.after.0.max(used.unwrap_or(0));
            let mut insert = db.prepare_cached("INSERT INTO mail VALUES (?, ?, ?, ?, ?, ?)")?;
            for (queue, packet) in &batch.mail {
                serial = serial.saturating_add(1);
                insert.execute(params![
                    serial,
                    queue.number().to_column(),
                    seconds(arrival.time),
                    packet.content as u8,
                    packet.identifier,
                    packet.payload
                ])?;
            }
            let mut add = db.prepare_cached(
                "UPDATE accounts SET sent = sent + ?, received = received + ?,
                 rate_limited = rate_limited + ?, over_quota = over_quota + ?, expired = expired + ? WHERE id = ?",
            )?;
            for (user, used) in &batch.usage {
                add.execute([
                    used.sent,
                    used.received,
                    used.rate_limited,
                    used.over_quota,
                    used.expired,
                    number(*user),
                ])?;
            }
            Ok((!batch.mail.is_empty()).then_some(Serial(serial)))
        })
    }

    /// A damaged page holds up only the queues that have mail on it.
    fn oldest(&mut self, wants: &[&Want]) -> Result<Vec<Vec<(Serial, StoredPacket)>>> {
        let sql = "SELECT serial, content, identifier, payload FROM mail WHERE account = ? ORDER BY serial";
        let mut damage = None;
        let found = self.database.with(|db| {
            let snapshot = db.transaction()?;
            let mut select = snapshot.prepare_cached(sql)?;
            let find = |want: &&Want| {
                let all = select.query_map([want.queue.number().to_column()], |row| {
                    Ok((Serial(row.get(0)?), piece_in(row)?))
                })?;
                let readable = all.map_while(|found| match found {
                    Err(error) if is_damage(&error) => {
                        damage = Some(error);
                        None
                    }
                    found => Some(found),
                });
                readable
                    .filter(|found| {
                        !found.as_ref().is_ok_and(|(serial, _)| want.skip.contains(serial))
                    })
                    .take(want.count)
                    .collect()
            };
            wants.iter().map(find).collect()
        });
        drop(damage.map(|error| self.database.note_damage(error)));
        found
    }

    /// On a full disk it takes several transactions. A packet that cannot be deleted holds up no other.
    fn delete(&mut self, mut confirmed: &[(Queue, Serial)]) -> Result<Vec<QueueNumber>> {
        let mut owners = Vec::new();
        let mut most = confirmed.len();
        while !confirmed.is_empty() {
            let deleted = self.database.delete_some(&mut most, |db, most| {
                let mut delete =
                    db.prepare_cached("DELETE FROM mail WHERE account = ? AND serial = ?")?;
                let mut owners = Vec::new();
                for &(queue, serial) in confirmed.iter().take(most) {
                    let owner = queue.number().to_column();
                    if delete.execute([owner, serial.0])? > 0 {
                        owners.push(owner);
                    }
                }
                Ok(owners)
            });
            confirmed = confirmed.get(most..).unwrap_or_default();
            match deleted {
                Ok(some) => owners.extend(some),
                Err(error) if is_from_damage(&error) => most = confirmed.len(),
                Err(error) => return Err(error),
            }
        }
        Ok(numbered(&owners))
    }

    /// It also gives unused pages back to the file system.
    fn expire(&mut self, Expiry { cutoff, latest }: Expiry) -> Result<Vec<QueueNumber>> {
        // Mail is in order of age, so mostly the first row shows that nothing is to be done.
        let first = "SELECT received BETWEEN ? AND ? FROM mail ORDER BY serial LIMIT 1";
        let is_fresh = self.database.with(|db| {
            db.prepare_cached(first)?
                .query_row([cutoff, latest].map(seconds), |row| row.get(0))
                .optional()
        })?;
        if is_fresh.unwrap_or(true) {
            return self.database.shrink().map(|()| Vec::new());
        }
        // Only at the front, since no index finds such mail.
        let redate = "UPDATE mail SET received = ?1 WHERE received > ?1
                      AND serial IN (SELECT serial FROM mail ORDER BY serial LIMIT ?2)";
        let sql = "DELETE FROM mail WHERE received < ?
                   AND serial IN (SELECT serial FROM mail ORDER BY serial LIMIT ?) RETURNING account";
        let owners: Vec<i64> =
            self.database.delete_some(&mut { EXPIRY_BATCH as usize }, |db, most| {
                db.prepare_cached(redate)?.execute(params![seconds(latest), most as i64])?;
                db.prepare_cached(sql)?
                    .query_map(params![seconds(cutoff), most as i64], |row| row.get(0))?
                    .collect()
            })?;
        self.database.shrink().map(|()| numbered(&owners))
    }

    fn server_run(&mut self) -> Result<ServerRun> {
        Ok(ServerRun::default())
    }
}

fn is_from_damage(error: &anyhow::Error) -> bool {
    cause_of(error).and_then(|cause| cause.downcast_ref()).is_some_and(is_damage)
}

fn key_in(row: &Row, column: usize) -> rusqlite::Result<AccountKey> {
    row.get(column).map(PublicKey::from_bytes).map(AccountKey)
}

fn piece_in(row: &Row) -> rusqlite::Result<StoredPacket> {
    let content = Content::from_code(row.get(1)?).unwrap_or(Content::Mail);
    Ok(StoredPacket { content, identifier: row.get(2)?, payload: row.get(3)? })
}
