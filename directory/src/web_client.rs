//! Sending requests to authorities and mirrors.

use std::collections::BTreeSet;
use std::io::Read;
use std::path::Path;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Result, anyhow, ensure};
use base64::prelude::{BASE64_STANDARD, Engine};
use loopmix_base::disk::text;
use loopmix_base::threads::lock;
use ureq::http::{HeaderMap, StatusCode, header};
use ureq::tls::{PemItem, RootCerts, TlsConfig, parse_pem};
use ureq::unversioned::transport::DefaultConnector;
use ureq::{Agent, RequestBuilder};

use crate::{Request, Response, Url, resolver};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// An HTTP client that talks only to the hosts that it is given, within time and size limits.
#[derive(Clone, Debug)]
pub struct WebClient {
    agent: Agent,
    /// The hosts that have taken a password only as it is written.
    wants_literal: Arc<Mutex<BTreeSet<String>>>,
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
        let resolver = resolver::SYSTEM.clone();
        let agent = Agent::with_parts(config.build(), DefaultConnector::default(), resolver);
        Ok(Self { agent, wants_literal: Arc::default() })
    }

    /// Sends `request`, and waits for the response or the request's time-out.
    ///
    /// A password is percent-decoded. One with a `%` of its own may be meant as it is written, so
    /// after a refusal the other reading is tried.
    pub fn send(&self, request: &Request) -> Result<Response> {
        let Some(decoded) = request.url.decoded_credentials() else {
            return self.attempt(request, None, request.timeout);
        };
        let start = Instant::now();
        let authorization = format!("Basic {}", BASE64_STANDARD.encode(decoded));
        let attempt = |is_literal: bool| {
            let left = request.timeout.saturating_sub(start.elapsed());
            self.attempt(request, (!is_literal).then_some(&authorization), left)
        };
        let is_refusal = |response: &Response| response.status == StatusCode::UNAUTHORIZED;
        let (host, _) = request.url.host_and_path();
        let was_literal = lock(&self.wants_literal).contains(host);
        let first = attempt(was_literal)?;
        if !is_refusal(&first) {
            return Ok(first);
        }
        let second = attempt(!was_literal)?;
        if was_literal {
            lock(&self.wants_literal).remove(host);
        } else if !is_refusal(&second) {
            lock(&self.wants_literal).insert(host.into());
        }
        Ok(second)
    }

    /// Without an `authorization`, the URL's user and password go as they are written.
    fn attempt(
        &self,
        request: &Request,
        authorization: Option<&str>,
        timeout: Duration,
    ) -> Result<Response> {
        let url = request.url.expose();
        let sent = match &request.body {
            None => complete(self.agent.get(url), authorization, timeout).call(),
            Some(body) => complete(self.agent.post(url), authorization, timeout).send(body),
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

fn complete<B>(
    mut request: RequestBuilder<B>,
    authorization: Option<&str>,
    timeout: Duration,
) -> RequestBuilder<B> {
    if let Some(value) = authorization {
        request = request.header(header::AUTHORIZATION, value);
    }
    request.config().timeout_global(Some(timeout)).build()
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
