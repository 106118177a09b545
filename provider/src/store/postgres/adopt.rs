//! Copying an embedded store into PostgreSQL.

use anyhow::{Result, ensure};
use loopmix_protocol::user::AccountKey;

use super::transaction::Transaction;
use super::writes::{add_usage, insert_accounts, insert_mail};
use super::{CHUNK, Postgres};
use crate::store::sqlite::Sqlite;
use crate::store::{Serial, Store, Usage, User};

impl Postgres {
    /// Copies all of `from` in one transaction. Returns the accounts and the packets of mail.
    pub(crate) fn adopt(&mut self, from: &mut Sqlite) -> Result<(usize, usize)> {
        ensure!(
            self.users("", 1)?.is_empty() && self.queue_sizes()?.is_empty(),
            "the database has accounts or mail of this provider already, so nothing was moved"
        );
        let provider = self.provider;
        self.session.run(|all| copy(all, provider, from))
    }
}

fn copy(all: &mut Transaction, provider: i32, from: &mut Sqlite) -> Result<(usize, usize)> {
    all.allow_pauses()?;
    let mut counts = (0, 0);
    let mut last_name = String::new();
    let mut last_serial = Serial(0);
    while let users @ [.., last] = &from.users(&last_name, CHUNK as u32)?[..] {
        let accounts = users
            .iter()
            .map(|user| Ok((user.name.clone(), user.key.parse()?)))
            .collect::<Result<Vec<_>>>()?;
        insert_accounts(all, provider, &accounts)?.map_or(Ok(()), Err)?;
        let usage = |(user, (_, key)): (&User, &(_, AccountKey))| {
            let [sent, received, rate_limited, over_quota, expired] =
                [user.sent, user.received, user.rate_limited, user.over_quota, user.expired]
                    .map(u64::cast_signed);
            Some((key.sender(), Usage { sent, received, rate_limited, over_quota, expired }))
                .filter(|used| used.1 != Usage::default())
        };
        add_usage(all, provider, &Vec::from_iter(users.iter().zip(&accounts).filter_map(usage)))?;
        counts.0 += users.len();
        last_name = last.name.clone();
    }
    while let mail @ [.., last] = &from.mail_after(last_serial)?[..] {
        insert_mail(
            all,
            provider,
            &Vec::from_iter(mail.iter().map(|(_, owner, time, packet)| (*owner, *time, packet))),
        )?;
        counts.1 += mail.len();
        last_serial = last.0;
    }
    Ok(counts)
}
