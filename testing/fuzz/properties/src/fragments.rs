//! Fragments and their reassembly. The input is fragments in the clear, each after its length.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashMap, HashSet};

use loopmix_client::fuzzing::{Reassembly, recode_fragment};
use loopmix_crypto::Geometry;
use tempfile::TempDir;

use crate::input::Input;

const HEADER_BYTES: usize = 23;
const MAX_CONTENT_BYTES: usize = 1 << 20;

thread_local! {
    pub(crate) static STORE: RefCell<(Reassembly, TempDir)> = {
        let folder = tempfile::tempdir().expect("a temporary folder");
        RefCell::new((Reassembly::open(folder.path()).expect("a new database"), folder))
    };
}

/// A fragment is read as the format says, and a message comes out whole, in order, and once.
pub fn check(input: &[u8]) -> bool {
    let mut input = Input(input);
    let mut plains = Vec::new();
    let mut model = Model::default();
    while !input.0.is_empty() {
        let length = input.byte();
        plains.push(input.take(length.into()));
    }
    for plain in &plains {
        let expected = Piece::read(plain);
        let recoded = recode_fragment(plain, Geometry::DEFAULT);
        assert_eq!(recoded.is_some(), expected.is_some());
        if let Some((piece, recoded)) = expected.zip(recoded) {
            let used = HEADER_BYTES + piece.data.len();
            assert_eq!(recoded[..used], plain[..used]);
            assert!(recoded[used..].iter().all(|&byte| byte == 0));
            model.add(piece);
        }
    }
    let contents = STORE.with_borrow_mut(|(store, _)| store.run(&plains, Geometry::DEFAULT));
    assert_eq!(contents.expect("no fragment troubles the database"), model.contents);
    !model.contents.is_empty()
}

struct Piece<'a> {
    message: [u8; 16],
    index: usize,
    count: usize,
    data: &'a [u8],
}

impl<'a> Piece<'a> {
    fn read(plain: &'a [u8]) -> Option<Self> {
        let (header, room) = plain.split_at_checked(HEADER_BYTES)?;
        let mut header = Input(header);
        let version = header.byte();
        let message = header.array();
        let [index, count, length] = [(); 3].map(|()| header.number());
        let last = count.saturating_sub(1);
        let valid = version == 1 && index <= last && last * room.len() < MAX_CONTENT_BYTES;
        valid.then_some(Self { message, index, count, data: room.get(..length)? })
    }
}

/// Reassembly in memory. The first word on a count or an index stands.
#[derive(Default)]
struct Model<'a> {
    counts: HashMap<[u8; 16], usize>,
    pieces: HashMap<[u8; 16], BTreeMap<usize, &'a [u8]>>,
    finished: HashSet<[u8; 16]>,
    contents: Vec<Vec<u8>>,
}

impl<'a> Model<'a> {
    fn add(&mut self, Piece { message, index, count, data }: Piece<'a>) {
        if count == 0 || count != *self.counts.entry(message).or_insert(count) {
            return;
        }
        let pieces = self.pieces.entry(message).or_default();
        pieces.entry(index).or_insert(data);
        if pieces.len() == count && self.finished.insert(message) {
            self.contents.push(pieces.values().copied().flatten().copied().collect());
        }
    }
}

/// A message alone, and two that are mixed with each other, a loop and repeats.
pub fn seeds() -> Vec<Vec<u8>> {
    let record = |(message, index, count): (u8, u8, u8)| {
        [&[26, 1][..], &[message; 16], &[0, index, 0, count, 0, 2], &[message, index, 0]].concat()
    };
    let mixed = [(1, 2, 3), (2, 1, 2), (1, 0, 3), (3, 0, 0), (1, 0, 3), (2, 0, 2), (1, 1, 3)];
    vec![record((1, 0, 1)), mixed.map(record).concat(), mixed.map(record).concat().repeat(2)]
}
