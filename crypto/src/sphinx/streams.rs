//! Room for the key streams that encrypt a batch's routing blocks.

use super::hop_keys::HopKeys;
use super::instruction::LONGEST_STEP;
use crate::wipe::wipe;
use crate::{Format, Geometry, Kernel, MAX_BATCH};

pub(crate) struct HeaderStreams {
    blocks: Vec<[u8; 16]>,
    routing_bytes: usize,
    blocks_used: usize,
}

impl HeaderStreams {
    pub(crate) fn new(geometry: Geometry) -> Self {
        let routing_bytes = geometry.routing().len();
        let blocks = vec![[0; 16]; MAX_BATCH * (routing_bytes + LONGEST_STEP).div_ceil(16)];
        Self { blocks, routing_bytes, blocks_used: 0 }
    }

    /// A stream for each of `keys`, one step longer than a routing block.
    pub(crate) fn generate(
        &mut self,
        kernel: Kernel,
        format: Format,
        keys: &[&HopKeys],
    ) -> impl Iterator<Item = &[u8]> + use<'_> {
        let stream_bytes = self.routing_bytes + format.step_bytes();
        let blocks_each = stream_bytes.div_ceil(16);
        let blocks = &mut self.blocks[..keys.len() * blocks_each];
        self.blocks_used = self.blocks_used.max(blocks.len());
        kernel.primitives().header_streams(keys, blocks_each, blocks);
        blocks.chunks(blocks_each).map(move |stream| &stream.as_flattened()[..stream_bytes])
    }

    pub(crate) fn wipe(&mut self) {
        wipe(self.blocks[..std::mem::take(&mut self.blocks_used)].as_flattened_mut(), 0);
    }

    #[cfg(test)]
    pub(crate) fn is_wiped(&self) -> bool {
        self.blocks.iter().all(|block| *block == [0; 16])
    }
}
