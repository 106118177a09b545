//! The `correspondents` table: hashes of the addresses that this client has written to by name.
//!
//! Anonymous mail must not count. Its recipient could otherwise find the sender, by asking each
//! likely address for a receipt.

use loopmix_protocol::Address;
use ring::digest::{SHA256, digest};
use rusqlite::{Connection, Result};

fn hash(address: &Address) -> Vec<u8> {
    digest(&SHA256, &address.to_bytes()).as_ref().into()
}

pub(crate) fn add(db: &Connection, address: &Address) -> Result<()> {
    db.prepare_cached("INSERT OR IGNORE INTO correspondents VALUES (?)")?
        .execute([hash(address)])
        .map(drop)
}

pub(crate) fn contains(db: &Connection, address: &Address) -> Result<bool> {
    db.prepare_cached("SELECT 1 FROM correspondents WHERE hash = ?")?.exists([hash(address)])
}
