//! The trailer of a page. `docs/spec/formats.md` has the layout.

use std::ops::Range;

use crate::PAGE;

/// What SQLite is asked to leave unused at the end of each page.
pub(crate) const TRAILER: usize = 16;
const BODY: usize = PAGE - TRAILER;

/// Counters in the first page, which SQLite's own `.backup` changes in its copy.
const COUNTERS: [Range<usize>; 3] = [24..28, 40..44, 92..100];

pub(crate) type Page = [u8; PAGE];

/// No other page begins anything like the first, so this holds with a bit flipped too.
pub(crate) fn is_first(page: &Page) -> bool {
    (word(page, 0) ^ u32::from_ne_bytes(*b"SQLi")).count_ones() <= 1
}

/// Whether the file that begins with `first` is meant to have checksums. SQLite's own `VACUUM`
/// leaves room for them, and fills it with zeros.
pub(crate) fn is_expected(first: &Page) -> bool {
    const RESERVED_BYTES: usize = 20;
    first[RESERVED_BYTES] != 0 && first[BODY..] != [0; TRAILER]
}

fn word(page: &Page, offset: usize) -> u32 {
    u32::from_ne_bytes(page.as_chunks().0[offset / 4])
}

/// The CRC tells whether a page is whole, and the parity in which column a bit has flipped.
fn compute(page: &Page) -> [u32; 2] {
    let sums = |body: &[u8]| {
        let words = body.as_chunks().0.iter().map(|&word| u32::from_le_bytes(word));
        [crc32fast::hash(body), words.fold(0, |parity, word| parity ^ word)]
    };
    if !is_first(page) {
        return sums(&page[..BODY]);
    }
    let mut steady = *page;
    COUNTERS.into_iter().for_each(|counter| steady[counter].fill(0));
    sums(&steady[..BODY])
}

fn stored(page: &Page) -> [u32; 2] {
    [BODY, BODY + 4].map(|offset| u32::from_le(word(page, offset)))
}

/// Writes the trailer.
///
/// SQLite sums a page for its log before this layer sees it, while the trailer is zeros. The last
/// two words cancel the first two in that sum, so the log stays valid for any reader.
pub(crate) fn seal(page: &mut Page) {
    let [crc, parity] = compute(page).map(u32::to_le);
    let both = crc.wrapping_add(parity);
    let words = [crc, parity, both.wrapping_add(crc).wrapping_neg(), both.wrapping_neg()];
    page[BODY..].copy_from_slice(words.map(u32::to_ne_bytes).as_flattened());
}

/// Gives the page the zeros that SQLite expects.
pub(crate) fn strip(page: &mut Page) {
    page[BODY..].fill(0);
}

pub(crate) fn is_whole(page: &Page) -> bool {
    compute(page) == stored(page)
}

/// Puts one flipped bit right, and says whether that makes the page whole. If not, it is unchanged.
pub(crate) fn correct(page: &mut Page) -> bool {
    let ([crc, parity], [stored_crc, stored_parity]) = (compute(page), stored(page));
    let column = parity ^ stored_parity;
    if column.count_ones() + (crc ^ stored_crc).count_ones() == 1 {
        seal(page);
        return true;
    }
    if !column.is_power_of_two() {
        return false;
    }
    let bit = column.trailing_zeros() as usize;
    (bit / 8..BODY).step_by(4).any(|byte| {
        let mut guess = *page;
        guess[byte] ^= 1 << (bit % 8);
        is_whole(&guess).then(|| *page = guess).is_some()
    })
}
