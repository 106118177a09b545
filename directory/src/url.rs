//! The URL of an authority or a mirror.

use std::fmt;
use std::str::FromStr;

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use ureq::http::Uri;

/// An HTTP or HTTPS URL without a slash at its end. It is never shown with its user and password.
#[derive(Clone, PartialEq, Eq)]
pub struct Url(String);

impl Url {
    /// This one, followed by a `path` that starts with a slash.
    #[must_use]
    pub fn join(&self, path: impl fmt::Display) -> Self {
        Self(format!("{}{path}", self.0))
    }

    /// Where it leads, without scheme, user and password: the host with its port, and the path.
    pub fn host_and_path(&self) -> (&str, &str) {
        let rest = self.0.split_once("://").map_or(&*self.0, |(_, rest)| rest);
        let rest = rest.rsplit_once('@').map_or(rest, |(_, rest)| rest);
        rest.split_at(rest.find('/').unwrap_or(rest.len()))
    }

    pub(crate) fn expose(&self) -> &str {
        &self.0
    }
}

/// `text` without the user and password, if it is a URL that has them. A password may hold anything.
pub(crate) fn redact(text: &str) -> String {
    let parts =
        text.split_once("://").and_then(|(scheme, rest)| Some((scheme, rest.rsplit_once('@')?.1)));
    parts.map_or_else(|| text.into(), |(scheme, rest)| format!("{scheme}://***@{rest}"))
}

impl FromStr for Url {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let url = text.trim().trim_end_matches('/');
        let usable = |uri: Uri| {
            matches!(uri.scheme_str(), Some("http" | "https"))
                && uri.host().is_some_and(|host| !host.is_empty())
                && uri.query().is_none()
        };
        if url.parse().is_ok_and(usable) {
            return Ok(Self(url.into()));
        }
        Err("expected a URL such as \"http://192.0.2.1:7401\" or \"https://example.org/loopmix\"")
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&redact(&self.0))
    }
}

impl fmt::Debug for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl Serialize for Url {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Url {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        String::deserialize(input)?.parse().map_err(de::Error::custom)
    }
}
