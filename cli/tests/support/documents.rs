//! The epochs of a [`Net`], and changes to who is in it.

use loopmix_testkit::Signal;

use super::net::{Net, number};

impl Net {
    pub(crate) fn epoch_at(&self, member: &str) -> u64 {
        number(&self.status(member)["epoch"])
    }

    /// Takes a node out of an authority's config, and returns its entry.
    pub(crate) fn expel(&self, authority: &str, node: &str) -> String {
        let text = std::fs::read_to_string(self.config(authority)).unwrap();
        let entry = text.split("[[node]]").find(|entry| entry.contains(node)).unwrap();
        let entry = format!("[[node]]{entry}");
        self.edit(authority, &entry, "");
        entry
    }

    pub(crate) fn admit(&self, authority: &str, entry: &str) {
        self.edit(authority, "[[node]]", &format!("{entry}\n[[node]]"));
    }

    pub(crate) fn reload(&mut self, authority: &str) {
        self.process(authority).signal(Signal::SIGHUP);
    }
}
