//! Taking choices from the front of an input.

use loopmix_crypto::{Format, Geometry};

/// What is left of an input. Past its end it gives zeros, so every input means something.
pub(crate) struct Input<'a>(pub(crate) &'a [u8]);

impl<'a> Input<'a> {
    /// The next `count` bytes, or as many as there are.
    pub(crate) fn take(&mut self, count: usize) -> &'a [u8] {
        let taken;
        (taken, self.0) = self.0.split_at(count.min(self.0.len()));
        taken
    }

    pub(crate) fn array<const N: usize>(&mut self) -> [u8; N] {
        let taken = self.take(N);
        std::array::from_fn(|at| taken.get(at).copied().unwrap_or(0))
    }

    pub(crate) fn byte(&mut self) -> u8 {
        u8::from_be_bytes(self.array())
    }

    pub(crate) fn number(&mut self) -> usize {
        u16::from_be_bytes(self.array()).into()
    }

    /// Zero gives Sphinx.
    pub(crate) fn format(&mut self) -> Format {
        Format::ALL[usize::from(self.byte()) % Format::ALL.len()]
    }

    /// Any number of hops and a payload of up to 2,080 bytes, from three bytes. Zeros give the least.
    pub(crate) fn geometry(&mut self) -> Geometry {
        let hops = 5 + usize::from(self.byte() % 8);
        Geometry::new(hops, 33 + self.number() % 2048).expect("both are within the limits")
    }
}
