//! The batch operations that a kernel provides and Sphinx is made of.

use crate::Format;
use crate::sphinx::hop_keys::{Agreement, HopKeys};
use crate::sphinx::lioness::Direction;

/// Each operation takes slices with an entry for every packet, possibly none, and is constant-time
/// in all but lengths and public points. No entry affects the result of another.
///
/// Operations leave secrets on the stack, for the caller to wipe.
pub(crate) trait Primitives: Sync {
    /// How many points it multiplies at once. Fewer take just as long.
    fn lanes(&self) -> usize {
        1
    }

    /// Multiplies each Montgomery u-coordinate by its scalar, which is a multiple of eight and is
    /// read without bit 255. With a clamped scalar this is X25519.
    fn multiply(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]);

    /// The same for link secrets, which must be real even where packets are not.
    fn agree(&self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]) {
        self.multiply(scalars, points);
    }

    /// Allocates what it takes to multiply points twice.
    fn two_products(&self) -> Box<dyn TwoProducts>;

    /// Expands each agreement into a hop's keys.
    fn expand(&self, format: Format, agreements: &[Agreement], keys: &mut [HopKeys]);

    /// Computes the MAC of each routing block. All have one length.
    fn mac(&self, keys: &[&HopKeys], routings: &[&[u8]], macs: &mut [[u8; 16]]);

    /// Writes `blocks_each` blocks of AES-128-CTR key stream for each header key, one after another.
    fn header_streams(&self, keys: &[&HopKeys], blocks_each: usize, streams: &mut [[u8; 16]]);

    /// Expands each payload seed and runs Lioness with it. All payloads have one length, above 32.
    fn lioness(&self, direction: Direction, keys: &[&HopKeys], payloads: &mut [&mut [u8]]);
}

/// Two rounds of [`Primitives::multiply`] on the same public points, which can share work. It
/// keeps nothing that depends on a scalar.
pub(crate) trait TwoProducts: Send + Sync {
    /// Takes at most a batch of points. Each one's place among them is its slot.
    fn first(&mut self, scalars: &[[u8; 32]], points: &mut [[u8; 32]]);

    /// Takes some of the points that `first` was given, with their slots, once after each `first`.
    fn second(&mut self, slots: &[usize], scalars: &[[u8; 32]], points: &mut [[u8; 32]]);
}
