//! What the node tells the authorities, and the uploader that it has for each.

use std::sync::Arc;

use anyhow::Result;
use loopmix_base::clock::{Moment, Now};
use loopmix_directory::Response;
use loopmix_protocol::{Candidates, Health, Identity};

use super::config::ControlConfig;
use super::descriptor_uploader::{DescriptorUploader, News, Outcome, UploadAction};

pub(super) struct Uploaders {
    identity: Identity,
    news: Option<News>,
    each: Vec<DescriptorUploader>,
}

impl Uploaders {
    pub(super) fn new(config: &ControlConfig, identity: Identity) -> Self {
        let each = DescriptorUploader::for_each_authority(&config.network, config.address);
        Self { identity, news: None, each }
    }

    fn outcomes(&self) -> impl Iterator<Item = &Outcome> {
        self.each.iter().map(DescriptorUploader::outcome)
    }

    /// The latest list of each authority that has given any.
    pub(super) fn candidates(&self) -> Vec<Arc<Candidates>> {
        self.outcomes().filter_map(|outcome| outcome.candidates.clone()).collect()
    }

    /// Why posts fail, at the authorities that await this node's admission or at the others.
    pub(super) fn problems(&self, awaits_admission: bool) -> impl Iterator<Item = String> {
        let alike = self.outcomes().filter(move |it| it.awaits_admission == awaits_admission);
        alike.filter_map(|outcome| outcome.problem.clone())
    }

    /// Why an authority would not list this node.
    pub(super) fn unfit(&self) -> Option<&str> {
        self.outcomes().find_map(|outcome| outcome.unfit.as_deref())
    }

    /// As the last news gave it.
    pub(super) fn health(&self) -> Option<&Health> {
        self.news.as_ref().map(|news| &news.health)
    }

    /// Has `news` posted: at once, if it cannot wait.
    pub(super) fn update(&mut self, news: News) {
        if self.news.as_ref().is_none_or(|last| news.is_urgent_after(last)) {
            self.each.iter_mut().for_each(DescriptorUploader::hurry);
        }
        self.news = Some(news);
    }

    pub(super) fn handle_response(&mut self, index: usize, response: Result<Response>, now: Now) {
        if let Some(uploader) = self.each.get_mut(index) {
            uploader.handle_response(response, now);
        }
    }

    pub(super) fn handle_document(
        &mut self,
        index: usize,
        document: Result<Option<Vec<u8>>>,
        now: Moment,
    ) {
        if let Some(uploader) = self.each.get_mut(index) {
            uploader.handle_document(document, now);
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Moment> {
        self.each.iter().filter_map(DescriptorUploader::poll_timeout).min()
    }

    /// The next thing to do, and which uploader it is for.
    pub(super) fn poll_action(&mut self, now: Now) -> Option<(usize, UploadAction)> {
        let news = self.news.as_ref()?;
        let mut each = self.each.iter_mut().enumerate();
        each.find_map(|(index, it)| Some((index, it.poll_action(news, &self.identity, now)?)))
    }
}
