//! The authority's answers to HTTP requests.

use loopmix_base::http::{MAX_BODY_BYTES, Method, Request, Response, StatusCode};
use loopmix_protocol::{Acceptance, Candidates, DocumentId, KeyAnswer, KeyQuestion, Topology};

use super::AuthorityState;
use crate::assessment::Unfit;
use crate::descriptor_table::Refusal;
use crate::pace::Pace;
use crate::recovery;
use crate::schedule::Step;
use crate::time::Time;

impl AuthorityState {
    pub(crate) fn body_limit(&self, path: &str) -> usize {
        if self.recovery.is_upload(path) { Topology::MAX_BYTES } else { MAX_BODY_BYTES }
    }

    pub(crate) fn answer(&mut self, request: &Request, time: Time) -> Response {
        let path = request.path.as_str();
        let response = match request.method {
            Method::POST if path == "/descriptors" => {
                Some(self.answer_descriptor(&request.body, time))
            }
            Method::POST if self.recovery.is_upload(path) => Some(self.recover(&request.body)),
            Method::GET | Method::HEAD => self.get(request, time),
            _ => None,
        };
        response.unwrap_or_else(|| {
            Response::text(
                StatusCode::NOT_FOUND,
                "not found; this authority has GET /EPOCH.topology and POST /descriptors\n",
            )
        })
    }

    fn get(&mut self, request: &Request, time: Time) -> Option<Response> {
        let path = request.path.as_str();
        if let Some(question) = KeyQuestion::from_path(path) {
            return Some(Response::text(StatusCode::OK, self.testify(question, time)));
        }
        if path == Candidates::PATH {
            return Some(Response::text(StatusCode::OK, self.probation.document()?));
        }
        if let Some(message) = Step::from_path(path) {
            return Some(Response::text(StatusCode::OK, self.messages.get(&message)?.clone()));
        }
        let id = DocumentId::from_file_name(path.strip_prefix('/')?)?;
        let response = match request.accepts_gzip.then(|| self.archive.gzipped(id)).flatten() {
            Some(file) => {
                Response::text(StatusCode::OK, file).with_header("content-encoding", "gzip")
            }
            None => Response::text(StatusCode::OK, self.archive.file(id)?),
        };
        let response = response.with_header("vary", "accept-encoding");
        Some(response.with_header("cache-control", "public, max-age=604800, immutable"))
    }

    fn testify(&mut self, question: KeyQuestion, time: Time) -> Vec<u8> {
        let is_used = self.key_log.has(&question.node, question.key);
        // By a clock that has stepped back, it would seem to have listened for longer than it has.
        let listening_since = self.watch_clock(time).latest - time.uptime();
        KeyAnswer::new(question, is_used, listening_since).sign(self.archive.identity())
    }

    fn answer_descriptor(&mut self, descriptor: &[u8], time: Time) -> Response {
        match self.take_descriptor(descriptor, time) {
            Ok(acceptance) => Response::text(StatusCode::OK, acceptance.to_string()),
            Err(refusal @ Refusal::NotAdmitted(_)) => {
                Response::text(StatusCode::FORBIDDEN, format!("{refusal}\n"))
            }
            Err(refusal) => Response::text(StatusCode::BAD_REQUEST, format!("{refusal}\n")),
        }
    }

    pub(super) fn take_descriptor(
        &mut self,
        document: &[u8],
        time: Time,
    ) -> Result<Acceptance, Refusal> {
        let id = self.table.post(&self.config, document, time)?;
        let in_use = self.table.get(&id).map(|heard| &heard.descriptor.in_use[..]);
        self.key_log.record(id, in_use.unwrap_or_default());
        self.refresh(time);
        let current = self.current(time);
        // The assessment may be from just before this descriptor.
        let unfit = self.assessment.unfit(&id).filter(|unfit| **unfit != Unfit::Silent);
        let listed = self.archive.in_force(current).and_then(|topology| topology.node(&id));
        let is_routine = listed.is_some() && unfit.is_none();
        let next_post = Pace(&self.config).next_post(&id, time.wall).filter(|_| is_routine);
        self.table.expect_next_post(&id, next_post);
        let held = self.table.get(&id).map_or(&[][..], |heard| &heard.descriptor.documents);
        Ok(Acceptance {
            wanted: self.recovery.ask(id, held, &self.archive, current, time.now),
            candidates: self.probation.serial(),
            unfit: unfit.map(Unfit::to_string),
            next_post,
        })
    }

    fn recover(&mut self, document: &[u8]) -> Response {
        match recovery::recover(&mut self.archive, document) {
            Ok(()) => Response::text(StatusCode::OK, "accepted\n"),
            Err(cause) => Response::text(StatusCode::BAD_REQUEST, format!("{cause:#}\n")),
        }
    }
}
