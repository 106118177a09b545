//! Writing many rows with one statement.

use std::ops::RangeInclusive;

use anyhow::Result;
use loopmix_protocol::link::SenderId;
use loopmix_protocol::user::AccountKey;
use tokio_postgres::error::SqlState;

use super::connection::code_of;
use super::transaction::Transaction;
use crate::store::{Clash, Serial, StoredPacket, Usage, number};

pub(super) fn insert_accounts(
    all: &mut Transaction,
    provider: i32,
    accounts: &[(String, AccountKey)],
) -> Result<Option<Clash>> {
    let ids = Vec::from_iter(accounts.iter().map(|(_, key)| number(key.sender())));
    let (names, keys): (Vec<_>, Vec<_>) =
        accounts.iter().map(|(name, key)| (name, &key.0.as_bytes()[..])).unzip();
    let sql = "INSERT INTO loopmix_accounts (provider, id, name, key)
               SELECT $1, * FROM unnest($2::bigint[], $3::text[], $4::bytea[])";
    // Looking out for conflicts makes every row dearer, and there seldom is one.
    all.batch_execute("SAVEPOINT chunk")?;
    match all.execute(sql, &[&provider, &ids, &names, &keys]) {
        Err(error) if code_of(&error) == Some(&SqlState::UNIQUE_VIOLATION) => {
            all.batch_execute("ROLLBACK TO chunk; RELEASE chunk")?;
        }
        inserted => {
            return inserted.and_then(|_| all.batch_execute("RELEASE chunk")).map(|()| None);
        }
    }
    let sql = format!("{sql} ON CONFLICT DO NOTHING");
    if all.execute(&sql, &[&provider, &ids, &names, &keys])? == accounts.len() as u64 {
        return Ok(None);
    }
    let sql = "SELECT place, old.name FROM unnest($2::bigint[], $3::text[], $4::bytea[])
                   WITH ORDINALITY AS new (id, name, key, place),
               LATERAL (SELECT name, key FROM loopmix_accounts WHERE provider = $1 AND id = new.id
                        UNION ALL SELECT name, key FROM loopmix_accounts WHERE provider = $1 AND name = new.name) old
               WHERE old.name != new.name OR old.key != new.key LIMIT 1";
    let Some(row) = all.query_opt(sql, &[&provider, &ids, &names, &keys])? else { return Ok(None) };
    let (index, other): (_, String) =
        ((row.try_get::<_, i64>(0)? as usize).saturating_sub(1), row.try_get(1)?);
    Ok(Some(Clash { index, same_name: names.get(index) == Some(&&other), other }))
}

/// Each packet comes with its account and its time of arrival. Returns the serial numbers' span.
pub(super) fn insert_mail(
    all: &mut Transaction,
    provider: i32,
    mail: &[(i64, i64, &StoredPacket)],
) -> Result<Option<RangeInclusive<i64>>> {
    let (owners, times): (Vec<_>, Vec<_>) =
        mail.iter().map(|(owner, time, _)| (*owner, *time)).unzip();
    let packets = || mail.iter().map(|(_, _, packet)| packet);
    let contents = Vec::from_iter(packets().map(|packet| packet.content as i16));
    let (identifiers, payloads): (Vec<_>, Vec<_>) =
        packets().map(|packet| (&packet.identifier[..], &packet.payload[..])).unzip();
    let sql = "WITH added AS (
                   INSERT INTO loopmix_mail (provider, account, received, content, identifier, payload)
                   SELECT $1, unnest($2::bigint[]), unnest($3::bigint[]), unnest($4::smallint[]),
                       unnest($5::bytea[]), unnest($6::bytea[])
                   RETURNING serial
               ) SELECT min(serial), max(serial) FROM added";
    let row =
        all.query_one(sql, &[&provider, &owners, &times, &contents, &identifiers, &payloads])?;
    let (first, last): (Option<i64>, Option<i64>) = (row.try_get(0)?, row.try_get(1)?);
    Ok(first.zip(last).map(|(first, last)| first..=last))
}

/// Makes all later serial numbers greater than `serial`.
pub(super) fn skip_serials(all: &mut Transaction, serial: Serial) -> Result<()> {
    // Another provider that took a number between the two calls would see the sequence go back.
    all.batch_execute("LOCK TABLE loopmix_mail IN SHARE ROW EXCLUSIVE MODE")?;
    let sql = "SELECT setval(sequence, greatest(nextval(sequence), $1))
               FROM pg_get_serial_sequence('loopmix_mail', 'serial') sequence";
    all.execute(sql, &[&serial.0]).map(drop)
}

pub(super) fn add_usage(
    all: &mut Transaction,
    provider: i32,
    usage: &[(SenderId, Usage)],
) -> Result<()> {
    if usage.is_empty() {
        return Ok(());
    }
    let column = |pick: fn(&Usage) -> i64| Vec::from_iter(usage.iter().map(|(_, used)| pick(used)));
    let [sent, received, limited, over, expired] = [
        column(|u| u.sent),
        column(|u| u.received),
        column(|u| u.rate_limited),
        column(|u| u.over_quota),
        column(|u| u.expired),
    ];
    let ids = Vec::from_iter(usage.iter().map(|(user, _)| number(*user)));
    // Otherwise, poor statistics could have the whole table read for each batch.
    all.batch_execute(
        "SET LOCAL enable_seqscan = off; SET LOCAL enable_mergejoin = off;
         SET LOCAL enable_hashjoin = off; SET LOCAL jit = off",
    )?;
    let sql = "UPDATE loopmix_accounts SET sent = sent + a, received = received + b,
                   rate_limited = rate_limited + c, over_quota = over_quota + d, expired = expired + e
               FROM unnest($2::bigint[], $3::bigint[], $4::bigint[], $5::bigint[], $6::bigint[], $7::bigint[])
                   AS used (owner, a, b, c, d, e)
               WHERE provider = $1 AND id = owner";
    all.execute(sql, &[&provider, &ids, &sent, &received, &limited, &over, &expired]).map(drop)
}
