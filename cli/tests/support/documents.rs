//! The topology documents of a [`Net`], and changes to who is in it.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use loopmix_testkit::{Signal, wait_for};
use serde_json::Value;

use super::net::{Net, number};

impl Net {
    /// The body of a document that `member` has on disk. `id` is `EPOCH` or `EPOCH.1`.
    pub(crate) fn document(&self, member: &str, id: &str) -> Option<Value> {
        let path = self.path(member).join(format!("state/topology/{id}.topology"));
        let text = std::fs::read_to_string(path).ok()?;
        let mut body: Value = serde_json::from_str(text.split_once('\n')?.1).unwrap();
        body.as_object_mut()?.remove("signatures");
        Some(body)
    }

    /// Waits for `member` to have the revised document of `epoch`.
    #[track_caller]
    pub(crate) fn revision(&self, member: &str, epoch: u64) -> Value {
        let id = format!("{epoch}.1");
        wait_for(&format!("{id} at {member}"), || self.document(member, &id))
    }

    /// Waits for a revised document of a coming epoch at `member` that meets `condition`.
    #[track_caller]
    pub(crate) fn until_revision(
        &self,
        member: &str,
        what: &str,
        condition: impl Fn(&Value) -> bool,
    ) -> Value {
        let first = self.epoch_at(member) + 1;
        wait_for(what, || {
            let current = self.epoch_at(member);
            let held = (first..=current + 1)
                .filter_map(|epoch| self.document(member, &format!("{epoch}.1")));
            held.into_iter().find(&condition)
        })
    }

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

    pub(crate) fn restart(&mut self, name: &str) {
        self.kill(name);
        self.start(name);
    }
}

/// Sleeps until an epoch of this many `seconds` begins, and returns its number.
pub(crate) fn next_epoch(seconds: u64) -> u64 {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let next = now.as_secs() / seconds + 1;
    std::thread::sleep(Duration::from_secs(next * seconds) - now);
    next
}

/// A node's entry in a `document`, or null.
pub(crate) fn entry<'a>(document: &'a Value, name: &str) -> &'a Value {
    let mut nodes = document["nodes"].as_array().unwrap().iter();
    nodes.find(|node| node["name"] == name).unwrap_or(&Value::Null)
}

pub(crate) fn lists(document: &Value, name: &str) -> bool {
    !entry(document, name).is_null()
}
