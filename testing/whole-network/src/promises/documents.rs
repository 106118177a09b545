//! Every topology document that an authority has served.

use std::collections::BTreeMap;

use loopmix_directory::{Request, Response};
use loopmix_protocol::DocumentId;
use serde_json::Value;

/// The body of each, without its signatures. An authority serves only those that have enough of them.
#[derive(Default)]
pub(crate) struct Documents(BTreeMap<DocumentId, Served>);

struct Served {
    file: Vec<u8>,
    body: Option<Value>,
}

impl Documents {
    /// Fails if `response` is a document that says something else than an earlier one of its name.
    pub(crate) fn check(
        &mut self,
        request: &Request,
        response: &Response,
    ) -> Result<(), DocumentId> {
        let name = request.url.host_and_path().1.trim_start_matches('/');
        let is_whole = response.status == 200 && response.body.len() < request.limit;
        let Some(id) = DocumentId::from_file_name(name).filter(|_| is_whole) else { return Ok(()) };
        let file = &response.body;
        let first =
            self.0.entry(id).or_insert_with(|| Served { file: file.clone(), body: body(file) });
        let is_same = first.file == *file || (first.body.is_some() && first.body == body(file));
        if is_same { Ok(()) } else { Err(id) }
    }
}

fn body(file: &[u8]) -> Option<Value> {
    let (_, json) = str::from_utf8(file).ok()?.split_once('\n')?;
    let mut body: Value = serde_json::from_str(json).ok()?;
    body.as_object_mut()?.remove("signatures");
    Some(body)
}
