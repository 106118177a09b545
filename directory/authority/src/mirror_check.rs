//! Asking the mirrors at start-up for the documents that the archive lacks.

use std::collections::VecDeque;
use std::ops::ControlFlow;

use anyhow::Result;
use loopmix_directory::{Lookup, Mirror};
use loopmix_protocol::{DocumentId, Epoch};

use crate::action::{Outbox, RequestId};
use crate::archive::Archive;
use crate::recovery::recover;

/// It has one request out at a time. A mirror that fails is asked no further, and does not stop the
/// authority.
pub(crate) struct MirrorCheck {
    current: Epoch,
    /// What is left to ask of each mirror. The first is being asked.
    mirrors: VecDeque<(Mirror, VecDeque<DocumentId>)>,
    asking: Option<(RequestId, Lookup)>,
}

impl MirrorCheck {
    pub(crate) fn new(mirrors: &[Mirror], archive: &Archive, current: Epoch) -> Self {
        let to_ask = |mirror: &Mirror| (mirror.clone(), archive.lacking(current).into());
        Self { current, mirrors: mirrors.iter().map(to_ask).collect(), asking: None }
    }

    /// Asks for the next document, if it waits for none. Returns whether the check is over.
    pub(crate) fn advance(&mut self, archive: &Archive, outbox: &mut Outbox) -> bool {
        while self.asking.is_none() {
            let Some((mirror, documents)) = self.mirrors.front_mut() else { return true };
            match documents.pop_front() {
                None => drop(self.mirrors.pop_front()),
                Some(id) if archive.topology(id).is_some() => {}
                Some(id) => {
                    let request = match mirror {
                        Mirror::Web(url) => outbox.send(Mirror::request(url, id)),
                        Mirror::Folder(folder) => outbox.read(folder.clone(), id),
                    };
                    self.asking = Some((request, Lookup::new(id)));
                }
            }
        }
        false
    }

    pub(crate) fn handle_file(
        &mut self,
        request: RequestId,
        file: Result<Option<Vec<u8>>>,
        archive: &mut Archive,
        outbox: &mut Outbox,
    ) {
        let asked = self.asking.take_if(|(asked, _)| *asked == request);
        let Some(((_, mut lookup), (mirror, _))) = asked.zip(self.mirrors.front()) else { return };
        let recovered = match lookup.handle_file(file, mirror, self.current) {
            ControlFlow::Continue(request) => {
                self.asking = Some((outbox.send(request), lookup));
                return;
            }
            ControlFlow::Break(Ok(Some(document))) => recover(archive, &document),
            ControlFlow::Break(nothing) => nothing.map(drop),
        };
        if let Err(cause) = recovered {
            log::warn!("cannot check {}: {cause:#}", mirror.place_of(lookup.id()));
            self.mirrors.pop_front();
        }
    }
}
