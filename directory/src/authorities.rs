//! The authorities as a config names them: members and the authorities themselves share this part.

use std::fmt;

use loopmix_base::config::{ConfigError, ConfigFile};
use loopmix_protocol::{NodeId, Quorum, QuorumError};
use serde::de::{self, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Url;

/// One authority's key, or a list of its old and its new key while that is being replaced.
#[derive(Clone, Debug)]
pub struct AuthorityKeys(pub Vec<NodeId>);

/// One entry of `authorities`.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AuthorityEntry {
    /// Its URL. A member that has mirrors can do without.
    pub url: Option<Url>,
    /// What its signatures are checked with.
    pub key: AuthorityKeys,
}

impl AuthorityEntry {
    /// Checks the `entries` and the `threshold` of `file`, whose keys there start with `prefix`.
    pub fn check_all(
        entries: &[Self],
        threshold: Option<usize>,
        prefix: &str,
        file: &ConfigFile,
    ) -> Result<Quorum, ConfigError> {
        let mut urls = Vec::new();
        for (number, entry) in (1..).zip(entries) {
            let Some(url) = &entry.url else { continue };
            if urls.contains(&url) {
                let key = format!("{prefix}authorities[{number}].url");
                return Err(file.invalid(&key, "an earlier authority has this URL"));
            }
            urls.push(url);
        }
        let keys = entries.iter().map(|entry| entry.key.0.clone()).collect();
        Quorum::new(keys, threshold).map_err(|error| match error {
            QuorumError::Threshold(_) => file.invalid(&format!("{prefix}threshold"), error),
            _ => file.invalid(&format!("{prefix}authorities"), error),
        })
    }

    /// The lines of a config that name these authorities, given as URL and key.
    pub fn to_toml(authorities: &[(String, String)]) -> String {
        let quoted = |text: &str| toml::Value::from(text).to_string();
        if let [(url, key)] = authorities {
            return format!("authority = {}\nauthority_key = {}\n", quoted(url), quoted(key));
        }
        let line = |(url, key): &(String, String)| {
            format!("    {{ url = {}, key = {} }},\n", quoted(url), quoted(key))
        };
        let lines: String = authorities.iter().map(line).collect();
        format!("authorities = [\n{lines}]\nthreshold = {}\n", authorities.len() / 2 + 1)
    }
}

impl Serialize for AuthorityKeys {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match &self.0[..] {
            [key] => key.serialize(out),
            keys => keys.serialize(out),
        }
    }
}

impl<'de> Deserialize<'de> for AuthorityKeys {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        input.deserialize_any(OneOrList)
    }
}

/// An untagged enum would do the same, but could not say what is wrong with a key.
struct OneOrList;

impl<'de> Visitor<'de> for OneOrList {
    type Value = AuthorityKeys;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a key of 64 hex digits, or a list of two")
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<AuthorityKeys, E> {
        Ok(AuthorityKeys(vec![text.parse().map_err(E::custom)?]))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, list: A) -> Result<AuthorityKeys, A::Error> {
        Vec::deserialize(de::value::SeqAccessDeserializer::new(list)).map(AuthorityKeys)
    }
}
