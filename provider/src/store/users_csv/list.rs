//! Reading a list of users, row by row, so that a bad one is refused as soon as it shows.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Result, anyhow, bail};
use loopmix_base::disk::files;
use loopmix_protocol::user::AccountKey;

use super::header::{Account, Header};
use super::name::Author;
use super::records::{Backslashes, BadLine, Records};
use crate::store::users::check;

/// The most memory that an account takes during an import, with its share of the store's cache, and
/// apart from two copies of its name.
const ACCOUNT_BYTES: usize = 320;

/// The accounts in a CSV file. No two have the same name or key.
#[derive(Debug)]
pub struct UserList {
    source: String,
    accounts: Vec<Account>,
    /// Where each one is in the file.
    lines: Vec<u64>,
}

impl UserList {
    /// The size of the largest file, which has room for some 20 million users.
    pub const MAX_BYTES: u64 = 2 << 30;

    /// Reads a file that is known to fit in memory.
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path).map_err(files::explain("read", path))?;
        Self::read(&path.display().to_string(), file, None, u64::MAX)
    }

    /// Reads `csv`, which errors call `source`. Unless `backslashes` says what they mean, the file
    /// must show it. A list is refused if its import could take more than `memory` bytes.
    pub fn read(
        source: &str,
        csv: impl Read,
        backslashes: Option<Backslashes>,
        memory: u64,
    ) -> Result<Self> {
        let mut list = Self { source: source.into(), accounts: Vec::new(), lines: Vec::new() };
        let records = Records::new(csv, Self::MAX_BYTES);
        let filled = list.fill(records, backslashes, memory).and_then(|()| list.drop_repeats());
        match filled.map_err(anyhow::Error::downcast::<BadLine>) {
            Ok(()) => Ok(list),
            Err(Ok(bad)) => Err(anyhow!("{source}, {bad}; nothing was imported")),
            Err(Err(error)) => Err(anyhow!("{source}: {error:#}; nothing was imported")),
        }
    }

    /// Each name and key, in the file's order.
    pub fn accounts(&self) -> &[(String, AccountKey)] {
        &self.accounts
    }

    /// An error about one of its accounts.
    pub(in crate::store) fn refusal(&self, index: usize, problem: impl Display) -> anyhow::Error {
        let bad = BadLine::new(self.lines.get(index).copied().unwrap_or_default(), problem);
        anyhow!("{}, {bad}; nothing was imported", self.source)
    }

    fn fill(
        &mut self,
        mut records: Records<impl Read>,
        backslashes: Option<Backslashes>,
        memory: u64,
    ) -> Result<()> {
        let header = Header::find(&mut records)?;
        let known = (header.author == Author::Export).then_some(Backslashes::Literal);
        let mut backslashes = backslashes.or(known);
        // What some names are if backslashes turn out to be escapes.
        let mut unescaped_names = Vec::new();
        let mut needed = 0;
        while let Some(record) =
            records.peek(0, header.delimiter, backslashes.unwrap_or(Backslashes::Literal))?
        {
            let account = header.account(&record);
            if backslashes.is_none() && record.has_backslash {
                let other = records.peek(0, header.delimiter, Backslashes::Escapes)?;
                let other = other.filter(|other| account.is_err() || other.lines == record.lines);
                match (&account, other.and_then(|other| header.unescaped_account(&other))) {
                    (Err(_), Some(_)) => {
                        backslashes = Some(Backslashes::Escapes);
                        continue;
                    }
                    (Ok(Some(literal)), Some(other)) if literal.1 == other.1 => {
                        if literal.0 != other.0 {
                            needed += (ACCOUNT_BYTES + other.0.len()) as u64;
                            unescaped_names.push((self.accounts.len(), other.0));
                        }
                    }
                    (Ok(None), _) => {}
                    _ => backslashes = Some(Backslashes::Literal),
                }
            }
            records.consume(record.lines);
            let bad = |problem: &str| BadLine::new(record.line, problem);
            let Some((name, key)) = account.map_err(|problem| bad(&problem))? else { continue };
            check(&name, &key).map_err(bad)?;
            needed += (ACCOUNT_BYTES + 2 * name.len()) as u64;
            if needed > memory {
                bail!(bad(&format!(
                    "the list is too large for the {} MiB of memory that this process may use; \
                     import it in parts, or raise that limit",
                    memory >> 20
                )));
            }
            self.accounts.push((name, key));
            self.lines.push(record.line);
        }
        self.settle(unescaped_names, backslashes)
    }

    fn settle(
        &mut self,
        unescaped_names: Vec<(usize, String)>,
        backslashes: Option<Backslashes>,
    ) -> Result<()> {
        for (index, unescaped) in unescaped_names {
            let bad = |problem: &str| BadLine::new(self.lines[index], problem);
            let (name, key) = &mut self.accounts[index];
            match backslashes {
                Some(Backslashes::Literal) => break,
                Some(Backslashes::Escapes) => {
                    check(&unescaped, key).map_err(bad)?;
                    *name = unescaped;
                }
                None => bail!(bad(&format!(
                    "a backslash in the name {name} may be an escape; give `--backslashes escapes` \
                     if MySQL or PostgreSQL's text format wrote the file, or else `--backslashes literal`"
                ))),
            }
        }
        Ok(())
    }

    /// The same row twice says nothing new. Sorting finds it in less memory than a map would.
    fn drop_repeats(&mut self) -> Result<()> {
        let accounts = &self.accounts;
        let mut is_repeat = vec![false; accounts.len()];
        let by_name = neighbours(accounts.iter().map(|(name, _)| name.as_str()));
        let by_key =
            std::iter::once_with(|| neighbours(accounts.iter().map(|(_, key)| key.sender().0)));
        let mut clash = None;
        for (later, earlier) in by_name.chain(by_key.flatten()) {
            if accounts[later] == accounts[earlier] {
                is_repeat[later] = true;
            } else if clash.is_none_or(|first| (later, earlier) < first) {
                clash = Some((later, earlier));
            }
        }
        if let Some((later, earlier)) = clash {
            let problem = format!("line {} has the same name or key", self.lines[earlier]);
            bail!(BadLine::new(self.lines[later], problem));
        }
        let [mut for_accounts, mut for_lines] = [(); 2].map(|()| is_repeat.iter());
        self.accounts.retain(|_| for_accounts.next() == Some(&false));
        self.lines.retain(|_| for_lines.next() == Some(&false));
        Ok(())
    }
}

/// For each value that has come before: its index, and that of the last one like it.
fn neighbours<T: Ord>(values: impl Iterator<Item = T>) -> impl Iterator<Item = (usize, usize)> {
    let mut sorted = Vec::from_iter(values.zip(0..));
    sorted.sort_unstable();
    (1..sorted.len()).filter_map(move |at| {
        let ((value, earlier), (same, later)) = (&sorted[at - 1], &sorted[at]);
        (value == same).then_some((*later, *earlier))
    })
}
