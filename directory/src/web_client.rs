//! Sending requests to authorities and mirrors.

use std::io::Read;
use std::path::Path;
use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, ensure};
use loopmix_base::disk::text;
use ureq::Agent;
use ureq::http::{HeaderMap, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};

use crate::{Request, Response, Url};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// An HTTP client that talks only to the hosts that it is given, within time and size limits.
#[derive(Clone, Debug)]
pub struct WebClient {
    agent: Agent,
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
        Ok(Self { agent: config.build().into() })
    }

    /// Sends `request`, and waits for the response or the request's time-out.
    pub fn send(&self, request: &Request) -> Result<Response> {
        let url = request.url.expose();
        let timeout = Some(request.timeout);
        let sent = match &request.body {
            None => self.agent.get(url).config().timeout_global(timeout).build().call(),
            Some(body) => self.agent.post(url).config().timeout_global(timeout).build().send(body),
        };
        let response = sent.map_err(explain)?;
        let status = response.status();
        let server_time = date(response.headers());
        let limit = if status.is_success() { request.limit } else { Response::REASON_BYTES };
        let mut body = Vec::new();
        let read = response.into_body().into_reader().take(limit as u64).read_to_end(&mut body);
        let truncation = read.err().map(|error| error.to_string());
        Ok(Response { status: status.as_u16(), server_time, body, truncation })
    }

    /// The first `limit` bytes at `url`, or `None` if there is nothing there.
    pub fn get(&self, url: &Url, limit: usize) -> Result<Option<Vec<u8>>> {
        self.send(&Request::get(url.clone(), limit))?.file()
    }

    /// Posts `body`, and returns the answer. A refusal comes back as an error with the server's reason.
    pub fn post(&self, url: &Url, body: &[u8]) -> Result<String> {
        self.send(&Request::post(url.clone(), body.into()))?.text()
    }
}

/// A cache keeps the date of the answer that it stored, and says how long ago that was.
fn date(headers: &HeaderMap) -> Option<SystemTime> {
    let text = |name| headers.get(name)?.to_str().ok();
    let age = text(header::AGE).and_then(|seconds| seconds.parse::<u32>().ok()).unwrap_or(0);
    Some(httpdate::parse_http_date(text(header::DATE)?).ok()? + Duration::from_secs(age.into()))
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
