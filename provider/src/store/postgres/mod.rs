//! The shared store. Each call is one transaction of a few statements, with whole arrays as values.
//!
//! A [`Session`] runs each [`Transaction`] on a connection that the
//! [`Connector`] has made. Every wait for the server has a deadline.

mod adopt;
mod connection;
mod connector;
mod schema;
mod session;
mod tls;
mod transaction;
mod writes;

use std::collections::HashMap;

use anyhow::Result;
use loopmix_base::disk::key_file;
use loopmix_crypto::PublicKey;
use loopmix_protocol::user::{AccountKey, Content, Missed};
use tokio_postgres::{Error, Row};

use self::connector::Connector;
use self::session::Session;
use self::transaction::{Parameters, Transaction};
use self::writes::{add_usage, insert_accounts, insert_mail, skip_serials};
use super::{
    Arrival, Batch, Clash, EXPIRY_BATCH, Expiry, Location, Queue, QueueNumber, Serial, ServerRun,
    Store, StoreUrl, StoredPacket, Want, missed, numbered, seconds, sized, user,
};
use crate::store::User;

/// The rows of one statement.
const CHUNK: usize = 20_000;

/// Its lock waits for any batch that the server is still committing.
const AWAIT_LAST_BATCH: &str = "SELECT last_batch FROM loopmix_providers WHERE id = $1 FOR UPDATE";

#[derive(Debug, thiserror::Error)]
#[error("this server is a standby that was behind")]
struct SerialsReused;

pub(super) struct Postgres {
    session: Session,
    provider: i32,
}

impl Postgres {
    pub(super) fn open(url: &StoreUrl, location: &Location) -> Result<Self> {
        let Location { state_dir, ca_file, timeout, .. } = location;
        let identity = key_file::read_identity(state_dir)?.id();
        let mut session = Session::new(Connector::new(url, ca_file.as_deref(), *timeout)?)?;
        let provider =
            schema::migrate(&mut session, &identity, &state_dir.join("postgres.exists"))?;
        Ok(Self { provider, session })
    }

    /// Removes every trace of this provider.
    pub(super) fn purge(&mut self) -> Result<()> {
        let provider = self.provider;
        let tables = [("mail", "provider"), ("accounts", "provider"), ("providers", "id")];
        let delete =
            |(table, column)| format!("DELETE FROM loopmix_{table} WHERE {column} = {provider};");
        self.session.run(|all| all.batch_execute(&tables.map(delete).concat()))
    }

    /// Runs a statement that deletes mail, and returns each row's account. If a failover undoes
    /// that, clients only get a copy to discard. So they can collect while a standby is away.
    fn remove_mail(&mut self, sql: &str, parameters: Parameters) -> Result<Vec<QueueNumber>> {
        let rows = self.session.run(|all| {
            all.ignore_standbys();
            all.query(sql, parameters)
        })?;
        Ok(numbered(&rows.iter().map(|row| row.try_get(0)).collect::<Result<Vec<_>, _>>()?))
    }
}

impl Store for Postgres {
    fn add_accounts(
        &mut self,
        accounts: &[(String, AccountKey)],
        progress: &dyn Fn(usize),
    ) -> Result<()> {
        let provider = self.provider;
        self.session.run(|all| {
            all.allow_pauses()?;
            for (first, chunk) in (0..).step_by(CHUNK).zip(accounts.chunks(CHUNK)) {
                if let Some(clash) = insert_accounts(all, provider, chunk)? {
                    return Err(Clash { index: first + clash.index, ..clash }.into());
                }
                progress(first + chunk.len());
            }
            Ok(())
        })
    }

    fn remove_account(&mut self, name: &str) -> Result<Option<AccountKey>> {
        let sql = "DELETE FROM loopmix_accounts WHERE provider = $1 AND name = $2 RETURNING key";
        let row = self.session.run(|all| all.query_opt(sql, &[&self.provider, &name]))?;
        Ok(row.map(|row| key_in(&row, 0)).transpose()?)
    }

    fn each_account(&mut self, visit: &mut dyn FnMut(AccountKey, Missed)) -> Result<()> {
        let sql = "SELECT key, over_quota, expired FROM loopmix_accounts WHERE provider = $1";
        self.session.run_once(|all| {
            all.stream(sql, &[&self.provider], |row| {
                visit(key_in(row, 0)?, missed(row.try_get(1)?, row.try_get(2)?));
                Ok(())
            })
        })
    }

    fn users(&mut self, after: &str, count: u32) -> Result<Vec<User>> {
        let sql = "SELECT name, key, (SELECT count(*) FROM loopmix_mail m WHERE m.provider = $1 AND m.account IN (a.id, ~a.id)),
                   sent, received, rate_limited, over_quota, expired
                   FROM loopmix_accounts a WHERE provider = $1 AND name > $2 ORDER BY name LIMIT $3";
        let read = |row: &Row| {
            let counts = [
                row.try_get(2)?,
                row.try_get(3)?,
                row.try_get(4)?,
                row.try_get(5)?,
                row.try_get(6)?,
                row.try_get(7)?,
            ];
            Ok(user(row.try_get(0)?, key_in(row, 1)?, counts))
        };
        let count = i64::from(count);
        let rows = self.session.run(|all| all.query(sql, &[&self.provider, &after, &count]))?;
        rows.iter().map(read).collect()
    }

    fn queue_sizes(&mut self) -> Result<HashMap<QueueNumber, u32>> {
        let sql = "SELECT account, count(*) FROM loopmix_mail WHERE provider = $1 GROUP BY account";
        let read = |row: &Row| Ok(sized(row.try_get(0)?, row.try_get(1)?));
        // A process that was killed may have left the server a batch to commit.
        self.session.run_when_unlocked(|all| {
            all.ignore_standbys();
            all.query_one(AWAIT_LAST_BATCH, &[&self.provider])
        })?;
        self.session.run(|all| all.query(sql, &[&self.provider]))?.iter().map(read).collect()
    }

    fn commit(&mut self, batch: &Batch, arrival: Arrival) -> Result<Option<Serial>> {
        let provider = self.provider;
        let rows =
            Vec::from_iter(batch.mail.iter().map(|(queue, packet)| {
                (queue.number().to_column(), seconds(arrival.time), packet)
            }));
        let store = |all: &mut Transaction| {
            let last_batch = all.query_one(AWAIT_LAST_BATCH, &[&provider])?;
            // Taking the lock was a write, so this commit too waits for a synchronous standby.
            if last_batch.try_get::<_, Option<i64>>(0)? == Some(batch.token) {
                return Ok(None);
            }
            let serials = insert_mail(all, provider, &rows)?;
            if serials.as_ref().is_some_and(|serials| *serials.start() <= arrival.after.0) {
                return Err(SerialsReused.into());
            }
            add_usage(all, provider, &batch.usage)?;
            let sql = "UPDATE loopmix_providers SET last_batch = $2 WHERE id = $1";
            all.execute(sql, &[&provider, &batch.token])?;
            Ok(serials.map(|serials| Serial(*serials.end())))
        };
        loop {
            match self.session.run(store) {
                Err(error) if error.is::<SerialsReused>() => {
                    self.session.run(|all| skip_serials(all, arrival.after))?;
                }
                outcome => return outcome,
            }
        }
    }

    fn oldest(&mut self, wants: &[&Want]) -> Result<Vec<Vec<(Serial, StoredPacket)>>> {
        let sql = "SELECT place, serial, content, identifier, payload
                   FROM unnest($2::bigint[], $3::bigint[]) WITH ORDINALITY AS want (owner, most, place),
                   LATERAL (SELECT * FROM loopmix_mail WHERE provider = $1 AND account = owner ORDER BY serial LIMIT most) mail";
        let owners = Vec::from_iter(wants.iter().map(|want| want.queue.number().to_column()));
        let limits = Vec::from_iter(wants.iter().map(|want| (want.count + want.skip.len()) as i64));
        let mut found = vec![Vec::new(); wants.len()];
        for row in self.session.run(|all| all.query(sql, &[&self.provider, &owners, &limits]))? {
            let content =
                Content::from_code(row.try_get::<_, i16>(2)? as u8).unwrap_or(Content::Mail);
            let packet =
                StoredPacket { content, identifier: array_in(&row, 3)?, payload: row.try_get(4)? };
            let place = (row.try_get::<_, i64>(0)? as usize).wrapping_sub(1);
            if let Some(packets) = found.get_mut(place) {
                packets.push((Serial(row.try_get(1)?), packet));
            }
        }
        for (packets, want) in found.iter_mut().zip(wants) {
            packets.retain(|(serial, _)| !want.skip.contains(serial));
            packets.sort_by_key(|(serial, _)| serial.0);
            packets.truncate(want.count);
        }
        Ok(found)
    }

    fn delete(&mut self, confirmed: &[(Queue, Serial)]) -> Result<Vec<QueueNumber>> {
        // By row address, so that no plan can scan the table, whatever its statistics say.
        let sql = "DELETE FROM loopmix_mail WHERE ctid = ANY (ARRAY(
                       SELECT (SELECT ctid FROM loopmix_mail WHERE provider = $1 AND account = owner AND serial = piece)
                       FROM unnest($2::bigint[], $3::bigint[]) AS gone (owner, piece)
                   )) RETURNING account";
        let (owners, serials): (Vec<_>, Vec<_>) =
            confirmed.iter().map(|(queue, serial)| (queue.number().to_column(), serial.0)).unzip();
        let provider = self.provider;
        self.remove_mail(sql, &[&provider, &owners, &serials])
    }

    fn expire(&mut self, Expiry { cutoff, latest }: Expiry) -> Result<Vec<QueueNumber>> {
        let sql = "WITH redated AS (UPDATE loopmix_mail SET received = $4 WHERE ctid = ANY (ARRAY(
                       SELECT ctid FROM loopmix_mail WHERE provider = $1 AND received >= 0 AND received > $4 ORDER BY received LIMIT $3
                   )))
                   DELETE FROM loopmix_mail WHERE ctid = ANY (ARRAY(
                       SELECT ctid FROM loopmix_mail WHERE provider = $1 AND received >= 0 AND received < $2 ORDER BY received LIMIT $3
                   )) RETURNING account";
        let [cutoff, latest] = [cutoff, latest].map(seconds);
        let most = i64::from(EXPIRY_BATCH);
        let provider = self.provider;
        self.remove_mail(sql, &[&provider, &cutoff, &most, &latest])
    }

    fn server_run(&mut self) -> Result<ServerRun> {
        let sql = "SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint";
        self.session.run(|all| {
            // An answer ends the alarm, so there must be none while the mail is locked away.
            all.batch_execute("LOCK TABLE loopmix_mail IN ROW EXCLUSIVE MODE")?;
            Ok(ServerRun(all.query_one(sql, &[])?.try_get(0)?))
        })
    }
}

/// The table's checks keep the length right.
fn array_in<const N: usize>(row: &Row, column: usize) -> Result<[u8; N], Error> {
    Ok(row.try_get::<_, &[u8]>(column)?.try_into().unwrap_or([0; N]))
}

fn key_in(row: &Row, column: usize) -> Result<AccountKey, Error> {
    array_in(row, column).map(PublicKey::from_bytes).map(AccountKey)
}
