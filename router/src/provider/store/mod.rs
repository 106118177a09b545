//! Accounts and mailboxes, in SQLite.

#[cfg(test)]
mod tests;

use std::collections::{HashMap, hash_map};
use std::path::Path;
use std::time::{SystemTime, UNIX_EPOCH};

use anyhow::{Result, bail};
use loopmix_crypto::PublicKey;
use loopmix_daemon::{Database, Schema};
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::{AccountKey, Content};
use rusqlite::{OptionalExtension, Row, params};

use super::User;

const FILE: &str = "mail.db";

/// Mail is appended in order of arrival, so writing is sequential and the oldest is at the front.
/// AUTOINCREMENT never reuses a serial number, so an old receipt cannot delete new mail.
const SCHEMA: Schema = Schema {
    application: i32::from_be_bytes(*b"lmxP"),
    migrations: &["
        CREATE TABLE accounts (id INTEGER PRIMARY KEY, name TEXT NOT NULL UNIQUE, key BLOB NOT NULL);
        CREATE TABLE mail (
            serial INTEGER PRIMARY KEY AUTOINCREMENT,
            account INTEGER NOT NULL,
            received INTEGER NOT NULL,
            content INTEGER NOT NULL,
            identifier BLOB NOT NULL,
            payload BLOB NOT NULL
        );
        CREATE INDEX mailboxes ON mail (account);
    "],
};

/// The most that one call expires, so that deliveries are not kept waiting.
const EXPIRY_BATCH: u32 = 4096;

/// Numbers a piece of mail. The first is 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Serial(pub(super) i64);

/// One packet's worth of mail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct Piece {
    pub(super) content: Content,
    pub(super) identifier: [u8; 16],
    pub(super) payload: Vec<u8>,
}

pub(super) struct Store {
    database: Database,
    /// The sizes of the mailboxes that this connection has delivered to.
    sizes: HashMap<i64, u32>,
}

impl Store {
    pub(super) fn open(state_dir: &Path) -> Result<Self> {
        Ok(Self {
            database: Database::open(&state_dir.join(FILE), &SCHEMA)?,
            sizes: HashMap::new(),
        })
    }

    /// Adding the same account again changes nothing.
    pub(super) fn add_account(&mut self, name: &str, key: &AccountKey) -> Result<()> {
        let id = number(key.sender());
        let clash = self.database.change(|db| {
            let mut find =
                db.prepare_cached("SELECT name, key FROM accounts WHERE id = ? OR name = ?")?;
            let clash = find.query_row(params![id, name], |row| {
                Ok((row.get::<_, String>(0)?, key_in(row, 1)?))
            });
            let clash = clash.optional()?;
            if clash.is_none() {
                db.execute(
                    "INSERT INTO accounts VALUES (?, ?, ?)",
                    params![id, name, key.0.as_bytes()],
                )?;
            }
            Ok(clash)
        })?;
        match clash {
            Some((other, _)) if other != name => {
                bail!("this key is registered already, as {other:?}")
            }
            Some((_, other)) if other != *key => {
                bail!("there is a user {name:?} already, with another key")
            }
            _ => Ok(()),
        }
    }

    /// The mail stays until it expires, so adding the account again brings it back.
    pub(super) fn remove_account(&mut self, name: &str) -> Result<Option<AccountKey>> {
        let sql = "DELETE FROM accounts WHERE name = ? RETURNING key";
        self.database.change(|db| db.query_row(sql, [name], |row| key_in(row, 0)).optional())
    }

    pub(super) fn each_account(&mut self, mut visit: impl FnMut(AccountKey)) -> Result<()> {
        self.database.with(|db| {
            let mut all = db.prepare("SELECT key FROM accounts")?;
            all.query_map([], |row| key_in(row, 0))?.try_for_each(|key| key.map(&mut visit))
        })
    }

    /// Up to `count` users whose names sort after `after`.
    pub(super) fn users(&mut self, after: &str, count: u32) -> Result<Vec<User>> {
        let sql = "SELECT name, key, (SELECT count(*) FROM mail WHERE account = id)
                   FROM accounts WHERE name > ? ORDER BY name LIMIT ?";
        let user = |row: &Row| {
            Ok(User { name: row.get(0)?, key: key_in(row, 1)?.to_string(), stored: row.get(2)? })
        };
        self.database
            .with(|db| db.prepare_cached(sql)?.query_map(params![after, count], user)?.collect())
    }

    pub(super) fn count_mail(&mut self) -> Result<u64> {
        let count = |row: &Row| row.get(0).map(i64::cast_unsigned);
        self.database.with(|db| db.query_row("SELECT count(*) FROM mail", [], count))
    }

    /// Stores what fits its mailbox's quota, and says how much that is. An error stores nothing.
    pub(super) fn deliver(
        &mut self,
        mail: &[(SenderId, Piece)],
        quota: u32,
        now: SystemTime,
    ) -> Result<usize> {
        if mail.is_empty() {
            return Ok(0);
        }
        let stored = self.database.change(|db| {
            let mut count = db.prepare_cached("SELECT count(*) FROM mail WHERE account = ?")?;
            let mut insert = db.prepare_cached("INSERT INTO mail VALUES (NULL, ?, ?, ?, ?, ?)")?;
            let mut stored = 0;
            for (user, Piece { content, identifier, payload }) in mail {
                let size = match self.sizes.entry(number(*user)) {
                    hash_map::Entry::Occupied(known) => known.into_mut(),
                    hash_map::Entry::Vacant(place) => {
                        place.insert(count.query_row([number(*user)], |row| row.get(0))?)
                    }
                };
                if *size < quota {
                    insert.execute(params![
                        number(*user),
                        seconds(now),
                        *content as u8,
                        identifier,
                        payload
                    ])?;
                    *size += 1;
                    stored += 1;
                }
            }
            Ok(stored)
        });
        stored.inspect_err(|_| self.sizes.clear())
    }

    /// A mailbox's oldest `count` pieces, leaving out those to `skip`.
    pub(super) fn oldest(
        &mut self,
        user: SenderId,
        count: usize,
        skip: &[Serial],
    ) -> Result<Vec<(Serial, Piece)>> {
        let sql = "SELECT serial, content, identifier, payload FROM mail WHERE account = ? ORDER BY serial";
        self.database.with(|db| {
            let (mut statement, mut found) = (db.prepare_cached(sql)?, Vec::new());
            let mut rows = statement.query([number(user)])?;
            while found.len() < count
                && let Some(row) = rows.next()?
            {
                let serial = Serial(row.get(0)?);
                if !skip.contains(&serial) {
                    let content = Content::from_code(row.get(1)?).unwrap_or(Content::Mail);
                    found.push((
                        serial,
                        Piece { content, identifier: row.get(2)?, payload: row.get(3)? },
                    ));
                }
            }
            Ok(found)
        })
    }

    /// Deletes confirmed mail, and says how much of it was still there.
    pub(super) fn delete(&mut self, confirmed: &[(SenderId, Serial)]) -> Result<usize> {
        if confirmed.is_empty() {
            return Ok(0);
        }
        let owners = self.database.change(|db| {
            let mut delete =
                db.prepare_cached("DELETE FROM mail WHERE account = ? AND serial = ?")?;
            let mut owners = Vec::new();
            for &(user, serial) in confirmed {
                if delete.execute([number(user), serial.0])? > 0 {
                    owners.push(number(user));
                }
            }
            Ok(owners)
        })?;
        Ok(self.shrink_mailboxes(&owners))
    }

    /// Deletes some of the mail from before `cutoff`, says how much, and frees unused disk space.
    pub(super) fn expire(&mut self, cutoff: SystemTime) -> Result<usize> {
        let sql = "DELETE FROM mail WHERE received < ?
                   AND serial IN (SELECT serial FROM mail ORDER BY serial LIMIT ?) RETURNING account";
        let owners: Vec<i64> = self.database.change(|db| {
            db.prepare_cached(sql)?
                .query_map(params![seconds(cutoff), EXPIRY_BATCH], |row| row.get(0))?
                .collect()
        })?;
        let count = self.shrink_mailboxes(&owners);
        self.database.shrink().map(|()| count)
    }

    fn shrink_mailboxes(&mut self, owners: &[i64]) -> usize {
        for &owner in owners {
            self.sizes.entry(owner).and_modify(|size| *size = size.saturating_sub(1));
        }
        owners.len()
    }
}

fn number(user: SenderId) -> i64 {
    user.0.cast_signed()
}

fn seconds(time: SystemTime) -> i64 {
    time.duration_since(UNIX_EPOCH).unwrap_or_default().as_secs().cast_signed()
}

fn key_in(row: &Row, column: usize) -> rusqlite::Result<AccountKey> {
    row.get(column).map(PublicKey::from_bytes).map(AccountKey)
}
