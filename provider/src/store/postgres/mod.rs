//! The shared store. Each call is one transaction of a few statements, with whole arrays as values.

mod adopt;
mod session;
mod writes;

use std::collections::HashMap;
use std::path::Path;

use anyhow::Result;
use loopmix_base::disk::key_file;
use loopmix_crypto::PublicKey;
use loopmix_protocol::user::{AccountKey, Content, Missed};
use postgres::fallible_iterator::FallibleIterator;
use postgres::{Error, Row};

use self::session::Session;
use self::writes::{add_usage, insert_accounts, insert_mail, skip_serials};
use super::{
    Arrival, Batch, Clash, EXPIRY_BATCH, Expiry, Queue, QueueNumber, Serial, ServerRun, Store,
    StoreUrl, StoredPacket, Want, missed, numbered, seconds, sized, user,
};
use crate::store::User;

/// The rows of one statement.
const CHUNK: usize = 20_000;

/// Its lock waits for any batch that the server is still committing.
const AWAIT_LAST_BATCH: &str = "SELECT last_batch FROM loopmix_providers WHERE id = $1 FOR UPDATE";

pub(super) struct Postgres {
    session: Session,
    provider: i32,
}

impl Postgres {
    pub(super) fn open(url: &StoreUrl, ca_file: Option<&Path>, state_dir: &Path) -> Result<Self> {
        let identity = key_file::read_identity(state_dir)?.id();
        let mut session = Session::new(url.config(), url.to_string(), ca_file)?;
        let provider = session.migrate(&identity, &state_dir.join("postgres.exists"))?;
        Ok(Self { provider, session })
    }

    /// Removes every trace of this provider.
    pub(super) fn purge(&mut self) -> Result<()> {
        let provider = self.provider;
        let tables = [("mail", "provider"), ("accounts", "provider"), ("providers", "id")];
        let delete =
            |(table, column)| format!("DELETE FROM loopmix_{table} WHERE {column} = {provider};");
        self.session.run(|client| client.batch_execute(&tables.map(delete).concat()))
    }
}

impl Store for Postgres {
    fn add_accounts(
        &mut self,
        accounts: &[(String, AccountKey)],
        progress: &dyn Fn(usize),
    ) -> Result<()> {
        let provider = self.provider;
        let clash = self.session.run(|client| {
            let mut all = client.transaction()?;
            for (first, chunk) in (0..).step_by(CHUNK).zip(accounts.chunks(CHUNK)) {
                if let Some(clash) = insert_accounts(&mut all, provider, chunk)? {
                    return Ok(Some(Clash { index: first + clash.index, ..clash }));
                }
                progress(first + chunk.len());
            }
            all.commit().map(|()| None)
        })?;
        clash.map_or(Ok(()), |clash| Err(clash.into()))
    }

    fn remove_account(&mut self, name: &str) -> Result<Option<AccountKey>> {
        let sql = "DELETE FROM loopmix_accounts WHERE provider = $1 AND name = $2 RETURNING key";
        self.session.run(|client| {
            client.query_opt(sql, &[&self.provider, &name])?.map(|row| key_in(&row, 0)).transpose()
        })
    }

    fn each_account(&mut self, visit: &mut dyn FnMut(AccountKey, Missed)) -> Result<()> {
        self.session.run(|client| {
            let rows = client.query_raw(
                "SELECT key, over_quota, expired FROM loopmix_accounts WHERE provider = $1",
                [self.provider],
            )?;
            rows.for_each(|row| {
                visit(key_in(&row, 0)?, missed(row.try_get(1)?, row.try_get(2)?));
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
        self.session.run(|client| {
            client
                .query(sql, &[&self.provider, &after, &i64::from(count)])?
                .iter()
                .map(read)
                .collect()
        })
    }

    fn queue_sizes(&mut self) -> Result<HashMap<QueueNumber, u32>> {
        let sql = "SELECT account, count(*) FROM loopmix_mail WHERE provider = $1 GROUP BY account";
        let read = |row: &Row| Ok(sized(row.try_get(0)?, row.try_get(1)?));
        self.session.run(|client| {
            // A process that was killed may have left the server a batch to commit.
            client.query_one(AWAIT_LAST_BATCH, &[&self.provider])?;
            client.query(sql, &[&self.provider])?.iter().map(read).collect()
        })
    }

    fn commit(&mut self, batch: &Batch, arrival: Arrival) -> Result<Option<Serial>> {
        let provider = self.provider;
        let rows =
            Vec::from_iter(batch.mail.iter().map(|(queue, packet)| {
                (queue.number().to_column(), seconds(arrival.time), packet)
            }));
        self.session.run(|client| {
            loop {
                let mut all = client.transaction()?;
                // If this host dies now, its successor must not wait hours for the lock.
                all.batch_execute("SET LOCAL idle_in_transaction_session_timeout = '30s'")?;
                let last_batch = all.query_one(AWAIT_LAST_BATCH, &[&provider])?;
                if last_batch.try_get::<_, Option<i64>>(0)? == Some(batch.token) {
                    return Ok(None);
                }
                let serials = insert_mail(&mut all, provider, &rows)?;
                if serials.as_ref().is_some_and(|serials| *serials.start() <= arrival.after.0) {
                    // This server is a standby that was behind.
                    all.rollback()?;
                    let mut skipping = client.transaction()?;
                    skip_serials(&mut skipping, arrival.after)?;
                    skipping.commit()?;
                    continue;
                }
                add_usage(&mut all, provider, &batch.usage)?;
                let sql = "UPDATE loopmix_providers SET last_batch = $2 WHERE id = $1";
                all.execute(sql, &[&provider, &batch.token])?;
                return all.commit().map(|()| serials.map(|serials| Serial(*serials.end())));
            }
        })
    }

    fn oldest(&mut self, wants: &[&Want]) -> Result<Vec<Vec<(Serial, StoredPacket)>>> {
        let sql = "SELECT place, serial, content, identifier, payload
                   FROM unnest($2::bigint[], $3::bigint[]) WITH ORDINALITY AS want (owner, most, place),
                   LATERAL (SELECT * FROM loopmix_mail WHERE provider = $1 AND account = owner ORDER BY serial LIMIT most) mail";
        let owners = Vec::from_iter(wants.iter().map(|want| want.queue.number().to_column()));
        let limits = Vec::from_iter(wants.iter().map(|want| (want.count + want.skip.len()) as i64));
        let mut found = vec![Vec::new(); wants.len()];
        self.session.run(|client| {
            client.query(sql, &[&self.provider, &owners, &limits])?.iter().try_for_each(|row| {
                let content =
                    Content::from_code(row.try_get::<_, i16>(2)? as u8).unwrap_or(Content::Mail);
                let packet = StoredPacket {
                    content,
                    identifier: array_in(row, 3)?,
                    payload: row.try_get(4)?,
                };
                let place = (row.try_get::<_, i64>(0)? as usize).wrapping_sub(1);
                let serial = Serial(row.try_get(1)?);
                found
                    .get_mut(place)
                    .into_iter()
                    .zip([packet])
                    .for_each(|(packets, packet)| packets.push((serial, packet)));
                Ok(())
            })
        })?;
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
        let rows: Result<Vec<i64>> = self.session.run(|client| {
            client
                .query(sql, &[&self.provider, &owners, &serials])?
                .iter()
                .map(|row| row.try_get(0))
                .collect()
        });
        Ok(numbered(&rows?))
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
        let rows: Result<Vec<i64>> = self.session.run(|client| {
            client
                .query(sql, &[&self.provider, &cutoff, &most, &latest])?
                .iter()
                .map(|row| row.try_get(0))
                .collect()
        });
        Ok(numbered(&rows?))
    }

    fn server_run(&mut self) -> Result<ServerRun> {
        let sql = "SELECT (extract(epoch FROM pg_postmaster_start_time()) * 1e6)::bigint";
        self.session.run(|client| client.query_one(sql, &[])?.try_get(0).map(ServerRun))
    }
}

/// The table's checks keep the length right.
fn array_in<const N: usize>(row: &Row, column: usize) -> Result<[u8; N], Error> {
    Ok(row.try_get::<_, &[u8]>(column)?.try_into().unwrap_or([0; N]))
}

fn key_in(row: &Row, column: usize) -> Result<AccountKey, Error> {
    array_in(row, column).map(PublicKey::from_bytes).map(AccountKey)
}
