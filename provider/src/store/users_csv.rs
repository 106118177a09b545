//! Accounts as CSV: [`UserList`] reads what spreadsheets, databases and people write, and [`Sheet`]
//! writes what spreadsheets open unchanged.

mod header;
mod list;
mod name;
mod records;
#[cfg(test)]
mod tests;

use std::io::Write;

use anyhow::Result;
use csv::{QuoteStyle, Writer, WriterBuilder};

pub use self::list::UserList;
use self::name::guarded;
pub use self::records::Backslashes;
use super::User;

const EXPORT_HEADER: [&str; 7] =
    ["name", "key", "stored", "sent", "received", "rate_limited", "over_quota"];

pub(super) struct Sheet<W: Write>(Writer<W>);

impl<W: Write> Sheet<W> {
    /// Text is always quoted, so that no separator in it can start a new cell, in any locale.
    pub(super) fn new(out: W) -> Result<Self> {
        let mut writer = WriterBuilder::new().quote_style(QuoteStyle::NonNumeric).from_writer(out);
        writer.write_record(EXPORT_HEADER)?;
        Ok(Self(writer))
    }

    pub(super) fn add(&mut self, user: &User) -> Result<()> {
        let counts = [user.stored, user.sent, user.received, user.rate_limited, user.over_quota];
        Ok(self.0.write_record(
            [guarded(&user.name), guarded(&user.key)]
                .into_iter()
                .chain(counts.map(|count| count.to_string())),
        )?)
    }

    pub(super) fn finish(mut self) -> Result<()> {
        Ok(self.0.flush()?)
    }
}
