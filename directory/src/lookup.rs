//! Telling a mirror that lacks a document from one that refuses it.

use std::ops::ControlFlow;

use anyhow::Result;
use loopmix_protocol::{DocumentId, Epoch, Revision};

use crate::request::Forbidden;
use crate::{Mirror, Request};

/// The question to one mirror for one document.
///
/// An object store answers 403 for a missing file. That is a refusal only if it also refuses a
/// document that is known to exist, so a lookup can take two requests.
#[derive(Clone, Copy, Debug)]
pub struct Lookup {
    id: DocumentId,
    is_checking_refusal: bool,
}

impl Lookup {
    /// Starts a lookup, whose first request the caller sends.
    pub fn new(id: DocumentId) -> Self {
        Self { id, is_checking_refusal: false }
    }

    /// The document that is wanted.
    pub fn id(self) -> DocumentId {
        self.id
    }

    /// Takes the `file` that `mirror` gave. Breaks with the outcome, or continues with a request
    /// whose file must come here too.
    pub fn handle_file(
        &mut self,
        file: Result<Option<Vec<u8>>>,
        mirror: &Mirror,
        current: Epoch,
    ) -> ControlFlow<Result<Option<Vec<u8>>>, Request> {
        let known = Revision::Early.of(current);
        match (file, mirror) {
            (file, _) if self.is_checking_refusal => ControlFlow::Break(file.map(|_| None)),
            (Err(cause), Mirror::Web(url)) if cause.is::<Forbidden>() && self.id != known => {
                self.is_checking_refusal = true;
                ControlFlow::Continue(Request { limit: 1, ..Mirror::request(url, known) })
            }
            (file, _) => ControlFlow::Break(file),
        }
    }
}
