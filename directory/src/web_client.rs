//! Requests to authorities and mirrors.

use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, bail, ensure};
use loopmix_disk::text;
use loopmix_protocol::printable;
use loopmix_threads::lock;
use ureq::http::{HeaderMap, Response, StatusCode, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::{Agent, Body};

use crate::Url;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const WHOLE_TIMEOUT: Duration = Duration::from_secs(10);
/// How much is read of an answer that is no document.
const ANSWER_BYTES: usize = 1000;
/// How much of a refusal goes into an error.
const REASON_BYTES: usize = 300;

/// The answer 403 to a request for a file. An object store gives it for a file that it lacks, too.
#[derive(Debug, thiserror::Error)]
#[error("it answers 403 Forbidden; check the URL's password, and the server's rules of access")]
pub(crate) struct Forbidden;

/// An HTTP client that talks only to the hosts that it is given, within time and size limits.
#[derive(Clone, Debug)]
pub struct WebClient {
    agent: Agent,
    timeout: Duration,
    /// When a server last gave its time, and that time.
    server_time: Arc<Mutex<Option<(Instant, SystemTime)>>>,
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
        Ok(Self {
            agent: config.build().into(),
            timeout: WHOLE_TIMEOUT,
            server_time: Arc::default(),
        })
    }

    /// The same client, but a request may take no longer than `timeout`.
    #[must_use]
    pub fn within(&self, timeout: Duration) -> Self {
        Self { timeout: self.timeout.min(timeout), ..self.clone() }
    }

    /// The time now by the server that answered last. It is not authentic, and only explains faults.
    pub(crate) fn server_time(&self) -> Option<SystemTime> {
        lock(&self.server_time).and_then(|(heard, time)| time.checked_add(heard.elapsed()))
    }

    /// The first `limit` bytes at `url`, or `None` if there is nothing there.
    pub fn get(&self, url: &Url, limit: usize) -> Result<Option<Vec<u8>>> {
        let request = self.agent.get(url.expose()).config().timeout_global(Some(self.timeout));
        let response = request.build().call().map_err(explain)?;
        if let Some(time) = date(response.headers()) {
            *lock(&self.server_time) = Some((Instant::now(), time));
        }
        match response.status() {
            StatusCode::NOT_FOUND => Ok(None),
            StatusCode::FORBIDDEN => bail!(Forbidden),
            _ => content(response, limit).map(Some),
        }
    }

    /// Posts `body`, and returns the answer. A refusal comes back as an error with the server's reason.
    pub fn post(&self, url: &Url, body: &[u8]) -> Result<String> {
        let request =
            self.agent.post(url.expose()).config().timeout_global(Some(self.timeout)).build();
        let answer = content(request.send(body).map_err(explain)?, ANSWER_BYTES)?;
        Ok(String::from_utf8_lossy(&answer).into())
    }
}

/// A cache keeps the date of the answer that it stored, and says how long ago that was.
fn date(headers: &HeaderMap) -> Option<SystemTime> {
    let text = |name| headers.get(name)?.to_str().ok();
    let age = text(header::AGE).and_then(|seconds| seconds.parse::<u32>().ok()).unwrap_or(0);
    Some(httpdate::parse_http_date(text(header::DATE)?).ok()? + Duration::from_secs(age.into()))
}

fn content(response: Response<Body>, limit: usize) -> Result<Vec<u8>> {
    let status = response.status();
    let limit = if status.is_success() { limit } else { REASON_BYTES };
    let mut bytes = Vec::new();
    let read = response.into_body().into_reader().take(limit as u64).read_to_end(&mut bytes);
    ensure!(!status.is_redirection(), "it redirects ({status}); configure the final URL");
    ensure!(status != StatusCode::UNAUTHORIZED, "it answers {status}; check the URL's password");
    let is_web_page = bytes.trim_ascii_start().starts_with(b"<");
    if !status.is_success() {
        ensure!(!is_web_page, "it answers {status}");
        // The text is a stranger's, and goes into our log.
        let reason = String::from_utf8_lossy(&bytes).replace(char::is_control, " ");
        bail!("it answers {status}: {}", printable(reason.trim()));
    }
    ensure!(
        !is_web_page,
        "it answers with a web page; check the URL, and whether this network wants you to sign in"
    );
    read.context("it is truncated")?;
    Ok(bytes)
}

fn explain(error: ureq::Error) -> anyhow::Error {
    match error {
        ureq::Error::Io(error) if is_not_tls(&error) => {
            anyhow!("it does not speak HTTPS; an authority itself takes only http://")
        }
        ureq::Error::Io(error) => anyhow!("{error}"),
        // Its message would quote the password.
        ureq::Error::BadUri(_) => anyhow!("the URL is malformed"),
        ureq::Error::Timeout(_) => anyhow!("it timed out"),
        other => anyhow!("{other}"),
    }
}

fn is_not_tls(error: &std::io::Error) -> bool {
    let cause = error.get_ref().and_then(|cause| cause.downcast_ref());
    matches!(cause, Some(rustls::Error::InvalidMessage(rustls::InvalidMessage::InvalidContentType)))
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
