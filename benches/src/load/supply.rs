//! Builds packets before a run, since building one takes several times as long as forwarding it.

use std::ops::Range;
use std::time::Duration;

use anyhow::Result;
use loopmix_crypto::{MAX_BATCH, SecureRng};
use loopmix_protocol::{Epoch, Parameters, link};
use rand_distr::{Distribution, Exp1};

use super::Path;
use crate::Observer;
use crate::observer::on_all_cores;

/// Distinct sealed datagrams, numbered from zero, end to end.
pub(crate) struct Supply {
    datagram_bytes: usize,
    datagrams: Vec<u8>,
    delays: Vec<Duration>,
}

impl Supply {
    /// Builds `count` packets, with exponential delays as `parameters` have them.
    pub(crate) fn build(
        path: &Path,
        epoch: Epoch,
        parameters: &Parameters,
        count: usize,
        observer: &dyn Observer,
    ) -> Result<Self> {
        let delay = |means: f64| parameters.mean_delay.mul_f64(means).min(parameters.max_delay);
        let delays: Vec<_> = Exp1.sample_iter(SecureRng::new()).map(delay).take(count).collect();
        let datagram_bytes = link::datagram_bytes(path.geometry);
        let mut datagrams = vec![0; count * datagram_bytes];

        let inbound = &path.inbound(epoch)?;
        let batches = datagrams.chunks_mut(MAX_BATCH * datagram_bytes);
        let batches = batches.zip(delays.chunks(MAX_BATCH)).enumerate();
        on_all_cores(observer, &format!("preparing {count} packets"), batches, || {
            let mut build = path.builder();
            let mut rng = SecureRng::new();
            move |(batch, (datagrams, delays)): (usize, (&mut [u8], &[Duration]))| {
                let mut packets: Vec<_> =
                    datagrams.chunks_mut(datagram_bytes).map(link::body).collect();
                build(batch * MAX_BATCH, delays, &mut packets)?;
                for datagram in datagrams.chunks_mut(datagram_bytes) {
                    inbound.seal(&mut rng, datagram);
                }
                Ok(())
            }
        })?;
        Ok(Self { datagram_bytes, datagrams, delays })
    }

    pub(crate) fn len(&self) -> usize {
        self.delays.len()
    }

    /// How long each packet asks the router to hold it.
    pub(crate) fn delays(&self) -> &[Duration] {
        &self.delays
    }

    pub(crate) fn into_datagrams(self) -> Vec<u8> {
        self.datagrams
    }

    pub(super) fn datagrams(&self, numbers: Range<usize>) -> &[u8] {
        &self.datagrams[numbers.start * self.datagram_bytes..numbers.end * self.datagram_bytes]
    }
}
