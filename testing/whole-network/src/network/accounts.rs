//! Changing a provider's accounts, as `loopmix user` does: first the store, then the process.

use anyhow::{Context, Result};
use loopmix_base::config::FILE_NAME;
use loopmix_client::ClientConfig;
use loopmix_node::NodeConfig;
use loopmix_provider::store::{AccountEvent, Store};

use super::Network;
use crate::process::Process;

impl Network {
    /// Gives a client an account with its provider.
    pub fn register(&mut self, client: &str) -> Result<()> {
        let key = ClientConfig::load(self.path(client).join(FILE_NAME))?.account_key()?;
        self.change_account(client, |store| {
            store.add_accounts(&[(client.into(), key)], &|_| {})?;
            Ok(AccountEvent::Added(key.to_string()))
        })
    }

    /// Ends a client's account.
    pub fn deregister(&mut self, client: &str) -> Result<()> {
        self.change_account(client, |store| {
            let key = store.remove_account(client)?.context("it has no account")?;
            Ok(AccountEvent::Removed(key.to_string()))
        })
    }

    fn change_account(
        &mut self,
        client: &str,
        change: impl FnOnce(&mut dyn Store) -> Result<AccountEvent>,
    ) -> Result<()> {
        let provider = self.provider_of(client);
        let config = NodeConfig::load(self.path(&provider).join(FILE_NAME))?;
        let event = change(&mut *config.store().open()?)?;
        let told = self.with_process(self.id(&provider), |process, _| match process {
            Process::Node(node) => node.accounts().map(|accounts| accounts.apply(event)),
            _ => None,
        });
        told.flatten().unwrap_or(Ok(()))
    }
}
