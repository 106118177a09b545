//! HTTP requests and their responses as plain values, which the logic makes and reads without I/O.

use std::time::{Duration, SystemTime};

use anyhow::{Result, anyhow, bail, ensure};
use loopmix_protocol::printable;
use ureq::http::StatusCode;

use crate::Url;

/// How much is read of an answer that is no document.
const ANSWER_BYTES: usize = 1000;

/// The answer 403 to a request for a file. An object store gives it for a file that it lacks, too.
#[derive(Debug, thiserror::Error)]
#[error("it answers 403 Forbidden; check the URL's password, and the server's rules of access")]
pub(crate) struct Forbidden;

/// What to ask of an authority or a mirror.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// Where to ask.
    pub url: Url,
    /// What to post. Without it, the request is a GET.
    pub body: Option<Vec<u8>>,
    /// How many bytes of the response to read, at most.
    pub limit: usize,
    /// After this long, whoever sends the request must report that it failed.
    pub timeout: Duration,
}

impl Request {
    /// The most that any request may take.
    pub const LONGEST: Duration = Duration::from_secs(10);

    /// Asks for the first `limit` bytes at `url`.
    pub fn get(url: Url, limit: usize) -> Self {
        Self { url, body: None, limit, timeout: Self::LONGEST }
    }

    /// Posts `body`, for a short answer.
    pub fn post(url: Url, body: Vec<u8>) -> Self {
        Self { url, body: Some(body), limit: ANSWER_BYTES, timeout: Self::LONGEST }
    }

    /// The same request, which may take no longer than `timeout`.
    #[must_use]
    pub fn within(self, timeout: Duration) -> Self {
        Self { timeout: self.timeout.min(timeout), ..self }
    }
}

/// What a server said. A request that got none ends in an error instead.
#[derive(Clone, Debug)]
pub struct Response {
    /// The HTTP status.
    pub status: u16,
    /// The time by the server's clock. It is not authentic, and only explains faults.
    pub server_time: Option<SystemTime>,
    /// As much of the body as was asked for.
    pub body: Vec<u8>,
    /// Why the body ended early, if it did.
    pub truncation: Option<String>,
}

impl Response {
    /// How much of a refusal goes into an error.
    pub(crate) const REASON_BYTES: usize = 300;

    /// A whole response from a server that does not give its time.
    pub fn new(status: u16, body: Vec<u8>) -> Self {
        Self { status, server_time: None, body, truncation: None }
    }

    /// The file that a GET asked for, or `None` if there is nothing there.
    pub fn file(self) -> Result<Option<Vec<u8>>> {
        match StatusCode::from_u16(self.status)? {
            StatusCode::NOT_FOUND => Ok(None),
            StatusCode::FORBIDDEN => bail!(Forbidden),
            _ => self.content().map(Some),
        }
    }

    /// The answer to a POST. A refusal is an error with the server's reason.
    pub fn text(self) -> Result<String> {
        Ok(String::from_utf8_lossy(&self.content()?).into())
    }

    fn content(self) -> Result<Vec<u8>> {
        let status = StatusCode::from_u16(self.status)?;
        ensure!(!status.is_redirection(), "it redirects ({status}); configure the final URL");
        ensure!(
            status != StatusCode::UNAUTHORIZED,
            "it answers {status}; check the URL's password"
        );
        let is_web_page = self.body.trim_ascii_start().starts_with(b"<");
        if !status.is_success() {
            ensure!(!is_web_page, "it answers {status}");
            // The text is a stranger's, and goes into our log.
            let reason = String::from_utf8_lossy(&self.body).replace(char::is_control, " ");
            bail!("it answers {status}: {}", printable(reason.trim()));
        }
        ensure!(
            !is_web_page,
            "it answers with a web page; check the URL, and whether this network wants you to sign in"
        );
        match self.truncation {
            Some(cause) => Err(anyhow!(cause).context("it is truncated")),
            None => Ok(self.body),
        }
    }
}
