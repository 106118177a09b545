//! The places that documents come from. None of them is trusted.

use std::io::{ErrorKind, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use loopmix_config::ConfigFile;
use loopmix_disk::{files, text};
use loopmix_protocol::{DocumentId, Topology, printable};
use ureq::http::{Response, StatusCode, Uri};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const WHOLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How much is read of an answer that is no document.
const ANSWER_BYTES: usize = 1000;
/// How much of a refusal goes into an error.
const REASON_BYTES: usize = 300;

/// A place that has copies of the documents.
#[derive(Clone, Debug)]
pub enum Mirror {
    /// On this host.
    Folder(PathBuf),
    /// A URL, without a slash at its end.
    Web(String),
}

impl Mirror {
    /// Reads a URL or a path, as written in `config`.
    pub fn parse(text: &str, config: &ConfigFile) -> Result<Self, &'static str> {
        match text.trim().split_once("://") {
            None => Ok(Self::Folder(config.resolve(text.trim()))),
            Some(("file", path)) => Ok(Self::Folder(config.resolve(path))),
            Some(_) => check_url(text).map(Self::Web),
        }
    }

    /// The URL or path of one document.
    pub fn place_of(&self, id: DocumentId) -> String {
        match self {
            Self::Folder(folder) => format!("{}/{}", folder.display(), id.file_name()),
            Self::Web(url) => format!("{url}/{}", id.file_name()),
        }
    }

    /// `None` means that it has no such document. One byte past the limit is read, so that the
    /// parser can call a document oversized.
    pub fn fetch(&self, id: DocumentId, web: &WebClient) -> Result<Option<Vec<u8>>> {
        let limit = Topology::MAX_BYTES + 1;
        match self {
            Self::Web(_) => web.get(&self.place_of(id), limit),
            Self::Folder(folder) => {
                match files::read_at_most(&folder.join(id.file_name()), limit) {
                    Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
                    read => Ok(Some(read?)),
                }
            }
        }
    }
}

/// Returns the URL without a slash at its end.
pub(crate) fn check_url(text: &str) -> Result<String, &'static str> {
    let url = text.trim().trim_end_matches('/');
    let usable = |uri: Uri| {
        matches!(uri.scheme_str(), Some("http" | "https"))
            && uri.host().is_some_and(|host| !host.is_empty())
            && uri.query().is_none()
    };
    if url.parse().is_ok_and(usable) {
        return Ok(url.into());
    }
    Err("expected a URL such as \"http://192.0.2.1:7401\" or \"https://example.org/loopmix\"")
}

/// An HTTP client that talks only to the hosts that it is given, within time and size limits.
#[derive(Clone, Debug)]
pub struct WebClient {
    agent: Agent,
    timeout: Duration,
}

impl WebClient {
    /// HTTPS trusts the certificates in `ca_file`, or else Mozilla's roots.
    pub fn new(ca_file: Option<&Path>) -> Result<Self> {
        let roots = ca_file.map(read_roots).transpose()?.unwrap_or(RootCerts::WebPki);
        #[allow(deprecated, reason = "it lacks post-quantum secrecy, and documents are public")]
        let ring = rustls::crypto::ring::default_provider().into();
        let config = Agent::config_builder()
            .tls_config(
                TlsConfig::builder()
                    .root_certs(roots)
                    .unversioned_rustls_crypto_provider(ring)
                    .build(),
            )
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .http_status_as_error(false)
            .max_redirects(0)
            .max_idle_connections(0)
            .proxy(None)
            .user_agent("loopmix");
        Ok(Self { agent: config.build().into(), timeout: WHOLE_TIMEOUT })
    }

    /// The same client, but a request may take no longer than `timeout`.
    #[must_use]
    pub fn within(&self, timeout: Duration) -> Self {
        Self { agent: self.agent.clone(), timeout: self.timeout.min(timeout) }
    }

    /// The first `limit` bytes at `url`, or `None` if there is nothing there.
    pub fn get(&self, url: &str, limit: usize) -> Result<Option<Vec<u8>>> {
        let request = self.agent.get(url).config().timeout_global(Some(self.timeout)).build();
        let response = request.call().map_err(explain)?;
        // Object stores answer 403 for a file that does not exist.
        if [StatusCode::NOT_FOUND, StatusCode::FORBIDDEN].contains(&response.status()) {
            return Ok(None);
        }
        content(response, limit).map(Some)
    }

    /// Posts `body`, and returns the answer. A refusal comes back as an error with the server's reason.
    pub fn post(&self, url: &str, body: &[u8]) -> Result<String> {
        let request = self.agent.post(url).config().timeout_global(Some(self.timeout)).build();
        let answer = content(request.send(body).map_err(explain)?, ANSWER_BYTES)?;
        Ok(String::from_utf8_lossy(&answer).into())
    }
}

fn content(response: Response<Body>, limit: usize) -> Result<Vec<u8>> {
    let status = response.status();
    let limit = if status.is_success() { limit } else { REASON_BYTES };
    let mut bytes = Vec::new();
    let read = response.into_body().into_reader().take(limit as u64).read_to_end(&mut bytes);
    ensure!(!status.is_redirection(), "it redirects ({status}); configure the final URL");
    if !status.is_success() {
        // The text is a stranger's, and goes into our log.
        let reason = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
        bail!("it answers {status}: {}", printable(reason.trim()));
    }
    read.context("it is truncated")?;
    Ok(bytes)
}

fn explain(error: ureq::Error) -> anyhow::Error {
    match error {
        ureq::Error::Io(error) => anyhow!("{error}"),
        ureq::Error::Timeout(_) => anyhow!("it timed out"),
        other => anyhow!("{other}"),
    }
}

fn read_roots(path: &Path) -> Result<RootCerts> {
    let pem = text::read(path, 1 << 20)?;
    let certificate = |item| match item {
        Ok(PemItem::Certificate(certificate)) => Some(certificate),
        _ => None,
    };
    let roots: Vec<_> = parse_pem(pem.as_bytes()).filter_map(certificate).collect();
    ensure!(!roots.is_empty(), "{} holds no PEM certificate", path.display());
    Ok(RootCerts::new_with_certs(&roots))
}
