//! The URL of an authority or a mirror.

use std::fmt;
use std::str::FromStr;
use std::time::Duration;

use percent_encoding::percent_decode_str;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use ureq::http::Uri;

use crate::resolver;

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

    /// Has its host's name looked up in the background, for requests that cannot wait for that.
    pub fn look_up_ahead(&self) {
        if let Some(host) = self.0.parse::<Uri>().ok().as_ref().and_then(Uri::host) {
            let _ = resolver::SYSTEM.addresses(host, Duration::ZERO);
        }
    }

    /// `USER:PASSWORD`, percent-decoded, if that differs from how it is written. A `%` that no two hex
    /// digits follow stands for itself.
    pub(crate) fn decoded_credentials(&self) -> Option<Vec<u8>> {
        let uri = self.0.parse::<Uri>().ok()?;
        let (written, _) = uri.authority()?.as_str().rsplit_once('@')?;
        let decoded = Vec::from_iter(percent_decode_str(written));
        let no_password = if written.contains(':') { "" } else { ":" };
        (decoded != written.as_bytes()).then(|| [&decoded, no_password.as_bytes()].concat())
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
                && !has_bad_port(&uri)
        };
        if url.parse().is_ok_and(usable) {
            return Ok(Self(url.into()));
        }
        if url.contains('@') {
            return Err(
                "expected a URL such as \"https://user:password@example.org/loopmix\"; in a \
                password, write / as %2F, ? as %3F, # as %23 and a space as %20",
            );
        }
        Err("expected a URL such as \"http://192.0.2.1:7401\" or \"https://example.org/loopmix\"")
    }
}

/// As where a `/` in a password has ended the host's part. The rest would go to a host of the user's name.
fn has_bad_port(uri: &Uri) -> bool {
    let authority = uri.authority().map_or("", |authority| authority.as_str());
    let host_and_port = authority.rsplit('@').next().unwrap_or_default();
    uri.port().is_none() && uri.host() != Some(host_and_port.trim_end_matches(':'))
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
