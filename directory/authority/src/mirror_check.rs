//! Asking the mirrors at start-up for the documents that the archive lacks.

use std::mem::take;
use std::ops::ControlFlow;
use std::time::Duration;

use anyhow::Result;
use loopmix_base::clock::Moment;
use loopmix_directory::{Lookup, Mirror};
use loopmix_protocol::{DocumentId, Epoch};

use crate::action::{Outbox, RequestId};
use crate::archive::Archive;
use crate::recovery::recover;

/// The longest that the check delays start-up. Reading a folder has no time-out of its own.
const LONGEST: Duration = Duration::from_secs(30);

/// It asks all mirrors at once. One that fails is asked no further, and does not stop the authority.
pub(crate) struct MirrorCheck {
    pub(crate) deadline: Moment,
    current: Epoch,
    mirrors: Vec<Questions>,
}

/// What is left to ask of one mirror: one document, and if it answers, all the others together.
struct Questions {
    mirror: Mirror,
    /// The last is next.
    unasked: Vec<DocumentId>,
    asking: Vec<(RequestId, Lookup)>,
    has_answered: bool,
}

impl MirrorCheck {
    pub(crate) fn new(mirrors: &[Mirror], archive: &Archive, current: Epoch, now: Moment) -> Self {
        let questions = |mirror: &Mirror| Questions {
            mirror: mirror.clone(),
            unasked: archive.lacking(current).into_iter().rev().collect(),
            asking: Vec::new(),
            has_answered: false,
        };
        let mirrors = mirrors.iter().map(questions).collect();
        Self { deadline: now.plus(LONGEST), current, mirrors }
    }

    /// Asks what can be asked now. Returns whether the check is over.
    pub(crate) fn advance(&mut self, archive: &Archive, outbox: &mut Outbox, now: Moment) -> bool {
        if now >= self.deadline {
            for Questions { mirror, asking, .. } in take(&mut self.mirrors) {
                if let Some((_, lookup)) = asking.first() {
                    log::warn!("cannot check {}: it timed out", mirror.place_of(lookup.id()));
                }
            }
        }
        self.mirrors.iter_mut().for_each(|questions| questions.ask(archive, outbox));
        self.mirrors.iter().all(|questions| questions.asking.is_empty())
    }

    pub(crate) fn handle_file(
        &mut self,
        request: RequestId,
        file: Result<Option<Vec<u8>>>,
        archive: &mut Archive,
        outbox: &mut Outbox,
    ) {
        let asked = self.mirrors.iter_mut().find_map(|questions| {
            let place = questions.asking.iter().position(|(asked, _)| *asked == request)?;
            Some((questions.asking.swap_remove(place).1, questions))
        });
        let Some((mut lookup, questions)) = asked else { return };
        let recovered = match lookup.handle_file(file, &questions.mirror, self.current) {
            ControlFlow::Continue(request) => {
                return questions.asking.push((outbox.send(request), lookup));
            }
            ControlFlow::Break(Ok(Some(document))) => recover(archive, &document),
            ControlFlow::Break(nothing) => nothing.map(drop),
        };
        questions.has_answered = true;
        if let Err(cause) = recovered {
            log::warn!("cannot check {}: {cause:#}", questions.mirror.place_of(lookup.id()));
            questions.unasked.clear();
        }
    }
}

impl Questions {
    fn ask(&mut self, archive: &Archive, outbox: &mut Outbox) {
        self.unasked.retain(|&id| archive.topology(id).is_none());
        while (self.has_answered || self.asking.is_empty())
            && let Some(id) = self.unasked.pop()
        {
            let request = match &self.mirror {
                Mirror::Web(url) => outbox.send(Mirror::request(url, id)),
                Mirror::Folder(folder) => outbox.read(folder.clone(), id),
            };
            self.asking.push((request, Lookup::new(id)));
        }
    }
}
