//! The trailer of a page. `docs/spec/formats.md` has the layout.

use std::ops::Range;

use crate::PAGE;

/// What SQLite is asked to leave unused at the end of each page.
pub(crate) const TRAILER: usize = 16;
const BODY: usize = PAGE - TRAILER;

/// Counters in the first page, which SQLite's own `.backup` changes in its copy.
const COUNTERS: [Range<usize>; 3] = [24..28, 40..44, 92..100];

pub(crate) type Page = [u8; PAGE];

/// Stands in for a page that was damaged in the log. Its trailer is wrong beyond correction.
pub(crate) const LOST: Page = [0xff; PAGE];

/// The first page begins with `SQLi`, and all others with a page's number or kind.
pub(crate) fn is_first(page: &Page) -> bool {
    page.starts_with(b"SQLi")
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

/// The CRC tells whether a page is whole, and the parity how one byte has changed.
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

/// Puts one wrong byte right, and says whether that makes the page whole. If not, it is unchanged.
pub(crate) fn correct(page: &mut Page) -> bool {
    // Which sums apply depends on these bytes, so they are tried first.
    let mut first = *page;
    first[..4].copy_from_slice(b"SQLi");
    if is_whole(&first) {
        *page = first;
        return true;
    }
    let ([crc, parity], [stored_crc, stored_parity]) = (compute(page), stored(page));
    let [in_crc, in_parity] = [crc ^ stored_crc, parity ^ stored_parity].map(u32::to_le_bytes);
    let wrong_bytes = |difference: [u8; 4]| difference.iter().filter(|&&byte| byte != 0).count();
    if wrong_bytes(in_crc) + wrong_bytes(in_parity) == 1 {
        seal(page);
        return true;
    }
    // Trying more would also make it likelier that heavy damage passes for light.
    if wrong_bytes(in_parity) != 1 {
        return false;
    }
    (0..BODY).filter(|at| in_parity[at % 4] != 0).any(|at| {
        let mut guess = *page;
        guess[at] ^= in_parity[at % 4];
        is_whole(&guess).then(|| *page = guess).is_some()
    })
}
