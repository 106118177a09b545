//! Exposes the private parsers to the fuzz targets. It is not part of the API.

use std::path::Path;
use std::time::UNIX_EPOCH;

use anyhow::Result;
use loopmix_base::database::Database;
use loopmix_crypto::{Geometry, Kernel, ReplyKeys, SecureRng};
use loopmix_protocol::{Address, Epoch, NodeId};

use crate::keys::Keys;
use crate::mail::content::{self, Origin, Whole};
use crate::mail::fragment::{self, Fragment};
use crate::mail::reply_block::{Slot, Stub};
use crate::store::{self, partials};

const MESSAGE: [u8; 16] = [0; 16];

/// A user whose keys are no secret.
pub struct User(Keys);

/// The sender of a message if it has one, its slots, and its body.
pub type Read = (Option<Address>, Vec<ReplySlot>, Vec<u8>);

impl User {
    pub fn new(seed: u8) -> Self {
        Self(Keys::derive(&[seed; 32], NodeId([seed; 32])))
    }

    pub fn address(&self) -> Address {
        self.0.address
    }

    pub fn write(&self, to: &Address, body: &[u8], rng: &mut SecureRng) -> Option<Vec<u8>> {
        content::named(&MESSAGE, &self.0, to, body, rng)
    }

    /// The id that a receipt, or a request for one, is about.
    pub fn read_id(
        &self,
        bytes: &[u8],
        replier: Option<Address>,
        geometry: Geometry,
    ) -> Option<[u8; 16]> {
        match content::read(&MESSAGE, bytes, replier, &self.0, geometry)? {
            Whole::Request(_, about) | Whole::Receipt(about) => Some(about),
            Whole::Mail(..) => None,
        }
    }

    pub fn read(&self, bytes: &[u8], replier: Option<Address>, geometry: Geometry) -> Option<Read> {
        match content::read(&MESSAGE, bytes, replier, &self.0, geometry)? {
            Whole::Mail(Origin::Named(from) | Origin::Reply(from), body) => {
                Some((Some(from), Vec::new(), body))
            }
            Whole::Mail(Origin::Anonymous(slots), body) => {
                Some((None, slots.into_iter().map(ReplySlot).collect(), body))
            }
            Whole::Request(..) | Whole::Receipt(_) => None,
        }
    }

    /// The data in a reply's payload that has passed no hop.
    pub fn open_reply(&self, key: [u8; 32], payload: &[u8]) -> Option<Vec<u8>> {
        let hops = ReplyKeys::from_bytes(&[]);
        let holder = self.address();
        let stub = Stub { identifier: MESSAGE, epoch: None, key: key.into(), hops, holder };
        stub.open(payload, Kernel::best(), Geometry::DEFAULT).map(|fragment| fragment.data)
    }
}

pub struct ReplySlot(Slot);

impl ReplySlot {
    pub fn encode(&self) -> Vec<u8> {
        self.0.encode()
    }

    /// The packet that answers with `data` in `epoch`.
    pub fn answer(mut self, epoch: Epoch, data: &[u8], geometry: Geometry) -> Option<Vec<u8>> {
        let fragment = Fragment { message: MESSAGE, index: 0, count: 1, data: data.into() };
        let mut packet = vec![0; geometry.packet_bytes()];
        let mut rng = SecureRng::new();
        self.0.keep_usable(epoch..=epoch);
        self.0.write_packet(epoch, &fragment.encode(geometry), &mut packet, &mut rng)?;
        Some(packet)
    }
}

/// Decodes a fragment, and encodes it again.
pub fn recode_fragment(plain: &[u8], geometry: Geometry) -> Option<Vec<u8>> {
    Fragment::decode(plain, geometry).map(|fragment| fragment.encode(geometry))
}

/// The first `turns` fragments that a sender makes of `content`, in the clear.
pub fn fragments(content: &[u8], turns: usize, geometry: Geometry) -> Vec<Vec<u8>> {
    let fragments = fragment::for_turns(MESSAGE, content, 0..turns, geometry);
    fragments.iter().map(|fragment| fragment.encode(geometry)).collect()
}

pub struct Reassembly(Database);

impl Reassembly {
    pub fn open(state_dir: &Path) -> Result<Self> {
        store::open(state_dir).map(Self)
    }

    /// The contents that these fragments complete, in that order. Nothing is kept.
    pub fn run(&mut self, plains: &[&[u8]], geometry: Geometry) -> Result<Vec<Vec<u8>>> {
        self.0.with(|db| {
            let uncommitted = db.transaction()?;
            let fragments = plains.iter().filter_map(|plain| Fragment::decode(plain, geometry));
            let add =
                |f: Fragment| partials::add(&uncommitted, &f.message, &f, geometry, UNIX_EPOCH);
            fragments.filter(|f| !f.is_loop()).map(add).filter_map(Result::transpose).collect()
        })
    }
}
