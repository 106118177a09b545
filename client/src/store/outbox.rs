//! The `outbox` table: fragments that are waiting to be sent in the payload stream.

use loopmix_crypto::Geometry;
use loopmix_protocol::Address;
use rusqlite::{Connection, Result, Row, params};

use super::damaged;
use crate::mail::reply_block::Slot;

/// How a fragment is to travel.
#[derive(Clone, Debug)]
pub(crate) enum Route {
    /// On a path that is drawn when it is sent. The body is sealed.
    To(Address),
    /// Behind a reply block. The body is an encoded fragment.
    Through(Slot),
}

/// Numbers a row of the outbox.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct OutboxId(pub(crate) i64);

#[derive(Clone, Debug)]
pub(crate) struct Outgoing {
    pub(crate) id: OutboxId,
    pub(crate) route: Route,
    pub(crate) body: Vec<u8>,
}

pub(crate) fn add(db: &Connection, route: Route, body: Vec<u8>) -> Result<Outgoing> {
    let (recipient, slot) = match &route {
        Route::To(address) => (Some(address.to_bytes()), None),
        Route::Through(slot) => (None, Some(slot.encode())),
    };
    db.prepare_cached("INSERT INTO outbox VALUES (NULL, ?, ?, ?)")?
        .execute(params![recipient, slot, body])?;
    Ok(Outgoing { id: OutboxId(db.last_insert_rowid()), route, body })
}

pub(crate) fn all(db: &Connection, geometry: Geometry) -> Result<Vec<Outgoing>> {
    let read = |row: &Row| {
        let route = match (row.get::<_, Option<Vec<u8>>>(1)?, row.get::<_, Option<Vec<u8>>>(2)?) {
            (Some(recipient), _) => Address::from_bytes(&recipient).map(Route::To),
            (_, slot) => {
                Slot::decode(&mut &slot.unwrap_or_default()[..], geometry).map(Route::Through)
            }
        };
        Ok(Outgoing {
            id: OutboxId(row.get(0)?),
            route: route.ok_or(damaged(1))?,
            body: row.get(3)?,
        })
    };
    db.prepare("SELECT id, recipient, slot, body FROM outbox ORDER BY id")?
        .query_map([], read)?
        .collect()
}

pub(crate) fn remove(db: &Connection, sent: &[OutboxId]) -> Result<()> {
    let mut delete = db.prepare_cached("DELETE FROM outbox WHERE id = ?")?;
    sent.iter().try_for_each(|id| delete.execute([id.0]).map(drop))
}
