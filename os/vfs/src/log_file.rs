//! Reading and writing a database's write-ahead log: a header, and then frames of one page each.

use std::io::{BufReader, Read};

use rusqlite::ffi::SQLITE_IOERR_DATA;

use crate::checksum::{self, Page};
use crate::ffi::File;
use crate::{PAGE, Result, database_file};

/// The bytes that a log never gives back. Deleting the largest message takes about 300 KiB.
pub const LOG_ROOM: u64 = 512 << 10;

const HEADER: usize = 32;
const FRAME_HEADER: usize = 24;
const FRAME: usize = FRAME_HEADER + PAGE;

/// Both kinds of header end in a running sum of all the log before them.
const SUM: usize = 8;

/// SQLite reads a page alone to use it, and a whole frame to find where the log ends.
pub(crate) fn read(file: &File, buffer: &mut [u8], offset: u64) -> Result {
    file.read(buffer, offset)?;
    let length = buffer.len();
    let Some(page) = buffer.last_chunk_mut().filter(|_| file.is_sealed().get()) else {
        return Ok(());
    };
    let start = offset + (length - PAGE) as u64;
    if !checksum::is_whole(page) {
        if matches_running_sum(file, page, start)? {
            // Another program wrote it, perhaps in a `VACUUM` that has removed all checksums.
            if checksum::is_first(page) {
                file.is_sealed().set(checksum::is_expected(page));
            }
        } else if checksum::correct(page) {
            file.warn_of_correction();
        } else if file.is_in_checkpoint() {
            // SQLite would hide the error, and go on adding changes that no start could recover.
            *page = checksum::LOST;
            file.report_loss();
            return Ok(());
        } else {
            return if length == FRAME { Ok(()) } else { Err(SQLITE_IOERR_DATA) };
        }
    }
    database_file::note_size(file, page);
    checksum::strip(page);
    Ok(())
}

/// Whether SQLite's own checksum of the frame is right. Its `page` begins at `start`.
fn matches_running_sum(file: &File, page: &Page, start: u64) -> Result<bool> {
    let Some(frame) = start.checked_sub(FRAME_HEADER as u64) else { return Ok(false) };
    let is_first_frame = frame == HEADER as u64;
    let previous_end = if is_first_frame { frame } else { frame.saturating_sub(PAGE as u64) };
    let (mut previous, mut header) = ([[0; 4]; 2], [[0; 4]; 6]);
    file.read(previous.as_flattened_mut(), previous_end.saturating_sub(SUM as u64))?;
    file.read(header.as_flattened_mut(), frame)?;
    let [page_number, size, _, _, sum @ ..] = header;
    let add = |[a, b]: [u32; 2], pair: &[[u8; 4]; 2]| {
        let [x, y] = pair.map(u32::from_ne_bytes);
        let a = a.wrapping_add(x).wrapping_add(b);
        [a, b.wrapping_add(y).wrapping_add(a)]
    };
    let so_far = add(previous.map(u32::from_be_bytes), &[page_number, size]);
    Ok(page.as_chunks().0.as_chunks().0.iter().fold(so_far, add) == sum.map(u32::from_be_bytes))
}

pub(crate) fn write(file: &File, bytes: &[u8], offset: u64) -> Result {
    match *bytes {
        _ if bytes.len() == PAGE => return database_file::write(file, bytes, offset),
        // The frame that commits a change has the database's new size, and the others have zero.
        [_, _, _, _, a, b, c, d, ..] if bytes.len() == FRAME_HEADER => {
            let pages = u32::from_be_bytes([a, b, c, d]);
            if pages > 0 {
                database_file::grow(file.database(), pages)?;
            }
        }
        _ => {}
    }
    file.write(bytes, offset)
}

/// A log that is to be emptied is overwritten instead, since its room might not be had again.
pub(crate) fn truncate(file: &File, size: u64) -> Result {
    if size > 0 {
        return file.truncate(size);
    }
    // Were a power cut to leave the header and some of the frames, they would undo later ones.
    if !is_blank(file, 0, HEADER) {
        file.write_zeros(0..HEADER as u64)?;
        file.sync()?;
    }
    let size = file.size()?;
    if size > LOG_ROOM {
        file.truncate(LOG_ROOM)?;
    }
    let kept = size.min(LOG_ROOM);
    // From the back, so that the next start sees what a crash leaves. A power cut can leave any.
    let frames = (HEADER as u64..kept).step_by(FRAME);
    let used = Vec::from_iter(frames.filter(|&frame| !is_blank(file, frame, FRAME)));
    for &frame in used.iter().rev() {
        file.write_zeros(frame..kept.min(frame + FRAME as u64))?;
    }
    // On a disk that is full already, it gets its room later.
    let _ = file.write_zeros(kept..LOG_ROOM);
    Ok(())
}

fn is_blank(file: &File, offset: u64, length: usize) -> bool {
    let mut bytes = [0; FRAME];
    let _ = file.read(&mut bytes[..length], offset);
    bytes == [0; FRAME]
}

/// How many frames have been written to a log since it was last emptied, whole or not.
pub fn frames_in(log: impl Read) -> u64 {
    let mut log = BufReader::new(log);
    let (mut header, mut frame) = ([0; HEADER], [0; FRAME]);
    let _ = log.read_exact(&mut header);
    let (mut position, mut count) = (0, 0);
    while log.read_exact(&mut frame).is_ok() {
        position += 1;
        let is_written = frame != [0; FRAME];
        // A frame repeats its header's two salts, and those of earlier rounds have others.
        let has_a_salt = frame[8..12] == header[16..20] || frame[12..16] == header[20..24];
        if is_written && (has_a_salt || position == 1) {
            count = position;
        } else if position == 1 && header == [0; HEADER] {
            break;
        }
    }
    count
}
