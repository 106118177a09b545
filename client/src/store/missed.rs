//! The `missed` table: the provider's totals of refused and expired packets, as last heard.

use loopmix_protocol::user::Missed;
use rusqlite::{Connection, Result, Row};

/// Stores the `totals`, and returns by how much they have grown.
pub(crate) fn update(db: &Connection, totals: Missed) -> Result<Missed> {
    let read = |row: &Row| Ok(Missed { refused: row.get(0)?, expired: row.get(1)? });
    let before = db.query_row("SELECT refused, expired FROM missed", [], read)?;
    if totals != before {
        db.execute("UPDATE missed SET refused = ?, expired = ?", [totals.refused, totals.expired])?;
    }
    Ok(Missed {
        refused: totals.refused.saturating_sub(before.refused),
        expired: totals.expired.saturating_sub(before.expired),
    })
}
