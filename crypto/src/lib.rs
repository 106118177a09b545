//! Batched Sphinx in SIMD lanes, and link sealing.
//!
//! A [`Builder`] makes packets and an [`Unwrapper`] takes one layer off them, both a batch at a
//! time on the [`Kernel`] of your choice, and in either [`Format`]. A [`LinkKey`] seals the
//! datagrams that carry them.
//!
//! ```
//! use loopmix_crypto::*;
//!
//! let kernel = Kernel::best();
//! let geometry = Geometry::DEFAULT;
//! let mut rng = SecureRng::new();
//! let secret = SecretKey::generate(&mut rng);
//! let path = [Hop { key: secret.public(), address: [1; 32], delay_ns: 0 }];
//! let letter = Letter { path: &path, destination: [2; 32], identifier: [3; 16], message: b"hi" };
//!
//! let mut packet = vec![0; geometry.packet_bytes()];
//! Builder::new(kernel, geometry).build(&mut rng, &[letter], &mut [&mut packet])?;
//!
//! let mut outcomes = [Outcome::default()];
//! Unwrapper::new(kernel, geometry).unwrap(&secret, &mut [&mut packet], &mut outcomes);
//! assert!(matches!(outcomes[0], Outcome::Final { destination: [2, ..], .. }));
//! assert_eq!(open_payload(&packet[geometry.header_bytes()..]), Some(&b"hi"[..]));
//! # Ok::<(), BuildError>(())
//! ```

mod kernel;
mod keys;
mod link;
mod rng;
mod sphinx;
#[doc(hidden)]
pub mod stages;
#[cfg(test)]
mod tests;
mod wipe;

pub use kernel::{Kernel, KernelError};
pub use keys::{PublicKey, SecretKey};
pub use link::{BadSeal, CompactKey, LinkKey, LinkSecret, WeakKey};
pub use rng::SecureRng;
pub use sphinx::build::{BuildError, Builder, Hop, Letter};
pub use sphinx::format::{Format, UnknownFormat};
pub use sphinx::geometry::{Geometry, GeometryError};
pub use sphinx::outcome::{Outcome, Rejection, ReplayTag};
pub use sphinx::payload::open_payload;
pub use sphinx::reply::ReplyKeys;
pub use sphinx::unwrap::Unwrapper;

/// How many packets are worked on together. Longer batches are cut into pieces of this size.
pub const MAX_BATCH: usize = 64;

/// Up to one value for each packet of a batch, on the stack.
type Batch<T> = arrayvec::ArrayVec<T, MAX_BATCH>;
