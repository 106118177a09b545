//! Where a held packet goes next. It waits in the packet's own frame, in the place of the link
//! header, so that holding a packet takes no more memory.

use loopmix_protocol::Epoch;
use loopmix_protocol::link::SenderId;

#[derive(Clone, Copy, Debug)]
pub struct Onward {
    pub next: SenderId,
    /// The epoch of the packet's Sphinx keys.
    pub epoch: Epoch,
}

impl Onward {
    /// Sealing overwrites all of it.
    pub(crate) fn write(self, datagram: &mut [u8]) {
        datagram[..8].copy_from_slice(&self.next.0.to_ne_bytes());
        datagram[8..12].copy_from_slice(&self.epoch.0.to_ne_bytes());
    }

    pub(crate) fn read(datagram: &[u8]) -> Option<Self> {
        let (&next, rest) = datagram.split_first_chunk()?;
        let epoch = Epoch(u32::from_ne_bytes(*rest.first_chunk()?));
        Some(Self { next: SenderId(u64::from_ne_bytes(next)), epoch })
    }
}
