//! The topology documents of a [`Net`], and changes to what its authorities put in them.

use std::fs;

use loopmix_base::config::{FILE_NAME, Role};
use loopmix_setup::Loopback;
use serde_json::Value;

use super::{Net, number};

/// Enough for a short message in a second or two, at a small part of the cost.
const SLOW_TRAFFIC: &str =
    "payload_rate = 2\nloop_rate = 1\ndrop_rate = 1\npull_interval = '1s'\npull_size = 4\n";

impl Net {
    /// Like [`init`](Self::init), for a test that needs many epochs and little mail.
    pub(crate) fn with_slow_clients(flags: &str) -> Self {
        let net = Self::init(flags);
        for authority in net.names(&[Role::Authority]) {
            net.edit(&authority, Loopback::FAST_TRAFFIC, SLOW_TRAFFIC);
        }
        net
    }

    /// The body of a document that `member` has on disk. `id` is `EPOCH` or `EPOCH.1`.
    pub(crate) fn document(&self, member: &str, id: impl std::fmt::Display) -> Option<Value> {
        let path = self.path(member).join(format!("state/topology/{id}.topology"));
        let text = fs::read_to_string(path).ok()?;
        let mut body: Value = serde_json::from_str(text.split_once('\n')?.1).unwrap();
        body.as_object_mut()?.remove("signatures");
        Some(body)
    }

    /// Waits for `member` to have the revised document of `epoch`.
    #[track_caller]
    pub(crate) fn revision(&mut self, member: &str, epoch: u64) -> Value {
        let id = format!("{epoch}.1");
        self.wait_for(&format!("{id} at {member}"), |net| net.document(member, &id))
    }

    /// Waits for a revised document of a coming epoch at `member` that meets `condition`.
    #[track_caller]
    pub(crate) fn until_revision(
        &mut self,
        member: &str,
        what: &str,
        condition: impl Fn(&Value) -> bool,
    ) -> Value {
        let first = self.epoch_at(member) + 1;
        self.wait_for(what, |net| {
            let epochs = first..=net.epoch_at(member) + 1;
            epochs.filter_map(|epoch| net.document(member, format!("{epoch}.1"))).find(&condition)
        })
    }

    /// Waits until `member` has every early document that is signed, and returns its status.
    #[track_caller]
    pub(crate) fn until_documents_ahead(&mut self, member: &str) -> Value {
        self.until(member, "documents ahead", |s| s["topology_until"] == number(&s["epoch"]) + 3)
    }

    pub(crate) fn epoch_at(&mut self, member: &str) -> u64 {
        number(&self.status(member)["epoch"])
    }

    /// Waits until an epoch begins at `member`, and returns its number.
    pub(crate) fn next_epoch(&mut self, member: &str) -> u64 {
        let next = self.epoch_at(member) + 1;
        self.until(member, "the next epoch", |s| s["epoch"] == next);
        next
    }

    pub(crate) fn config(&self, name: &str) -> String {
        fs::read_to_string(self.path(name).join(FILE_NAME)).unwrap()
    }

    /// Takes a node out of an authority's config, and returns its entry.
    pub(crate) fn expel(&self, authority: &str, node: &str) -> String {
        let text = self.config(authority);
        let entry = text.split("[[node]]").find(|entry| entry.contains(node)).unwrap();
        let entry = format!("[[node]]{entry}");
        self.edit(authority, &entry, "");
        entry
    }

    pub(crate) fn admit(&self, authority: &str, entry: &str) {
        self.edit(authority, "[[node]]", &format!("{entry}\n[[node]]"));
    }
}

/// A node's entry in a `document`, or null.
pub(crate) fn entry<'a>(document: &'a Value, name: &str) -> &'a Value {
    let mut nodes = document["nodes"].as_array().unwrap().iter();
    nodes.find(|node| node["name"] == name).unwrap_or(&Value::Null)
}

pub(crate) fn lists(document: &Value, name: &str) -> bool {
    !entry(document, name).is_null()
}
