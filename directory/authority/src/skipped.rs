//! The epochs that the authority has passed over without signing them.

use std::ops::Range;

use anyhow::{Context, Result, ensure};
use loopmix_protocol::{DocumentId, Revision};

const FIRST_LINE: &str = "loopmix-skipped-epochs 1";

/// The lowest are forgotten beyond this. That only keeps them from being signed.
const MOST_RANGES: usize = 16;

/// For each revision, ranges of epochs in rising order.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Skipped([Vec<Range<u32>>; Revision::ALL.len()]);

impl Skipped {
    pub(crate) const MAX_BYTES: usize = 2048;

    pub(crate) fn contains(&self, id: DocumentId) -> bool {
        self.0[id.revision as usize].iter().any(|range| range.contains(&id.epoch.0))
    }

    /// Adds `epochs`, which are above all that have been signed.
    pub(crate) fn add(&mut self, revision: Revision, epochs: Range<u32>) {
        let ranges = &mut self.0[revision as usize];
        ranges.retain(|range| range.end <= epochs.start);
        ranges.push(epochs);
        tidy(ranges);
    }

    pub(crate) fn remove(&mut self, id: DocumentId) {
        let (ranges, epoch) = (&mut self.0[id.revision as usize], id.epoch.0);
        let around = |range: &Range<u32>| {
            [range.start..range.end.min(epoch), range.start.max(epoch.saturating_add(1))..range.end]
        };
        *ranges = ranges.iter().flat_map(around).collect();
        tidy(ranges);
    }

    /// A line of JSON, and its checksum: a changed digit could let an epoch be signed twice.
    pub(crate) fn write(&self) -> String {
        let json = serde_json::json!(self.0).to_string();
        format!("{FIRST_LINE}\n{json}\n{}\n", checksum(&json))
    }

    pub(crate) fn parse(text: &str) -> Result<Self> {
        let rest = text.strip_prefix(FIRST_LINE).context("its first line is unknown")?;
        let (json, sum) = rest.trim().split_once('\n').context("it is truncated")?;
        let ranges = serde_json::from_str(json)?;
        ensure!(sum == checksum(json), "its checksum is wrong");
        Ok(Self(ranges))
    }
}

fn tidy(ranges: &mut Vec<Range<u32>>) {
    ranges.retain(|range| !range.is_empty());
    ranges.drain(..ranges.len().saturating_sub(MOST_RANGES));
}

fn checksum(text: &str) -> String {
    let mut crc = flate2::Crc::new();
    crc.update(text.as_bytes());
    format!("{:08x}", crc.sum())
}

#[cfg(test)]
mod tests {
    use loopmix_protocol::Epoch;

    use super::*;

    const VERSION_1: &str = include_str!("../tests/fixtures/v1-skipped-epochs");

    #[test]
    fn version_1_opens() {
        let mut skipped = Skipped::default();
        skipped.add(Revision::Early, 10..20);
        skipped.remove(Revision::Early.of(Epoch(12)));
        skipped.add(Revision::Revised, 7..8);
        assert_eq!(Skipped::parse(VERSION_1).unwrap(), skipped);
        assert_eq!(Skipped::parse(&skipped.write()).unwrap(), skipped);
    }

    #[test]
    fn no_flipped_bit_changes_what_the_file_says() {
        let intact = Skipped::parse(VERSION_1).unwrap();
        for bit in 0..VERSION_1.len() * 8 {
            let mut file = VERSION_1.as_bytes().to_vec();
            file[bit / 8] ^= 1 << (bit % 8);
            let read = Skipped::parse(&String::from_utf8_lossy(&file));
            assert!(read.ok().is_none_or(|read| read == intact), "{bit}");
        }
    }
}
