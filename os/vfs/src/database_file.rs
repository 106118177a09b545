//! Reading and writing a database's main file.

use rusqlite::ffi::{SQLITE_IOERR_DATA, SQLITE_IOERR_SHORT_READ, SQLITE_IOERR_WRITE};

use crate::checksum::{self, Page};
use crate::ffi::File;
use crate::{PAGE, Result};

/// SQLite also reads parts of pages, so this reads the whole page around what is asked for.
pub(crate) fn read(file: &File, buffer: &mut [u8], offset: u64) -> Result {
    let start = offset - offset % PAGE as u64;
    if start > 0 && !file.is_sealed().get() {
        return file.read(buffer, offset);
    }
    let mut page = [0; PAGE];
    match file.read(&mut page, start) {
        Err(SQLITE_IOERR_SHORT_READ) if start == 0 && file.size()? == 0 => {
            return file.read(buffer, offset);
        }
        Ok(()) | Err(SQLITE_IOERR_SHORT_READ) => {}
        Err(code) => return Err(code),
    }
    // While it makes a table, SQLite may read a page that it has added and not yet written.
    let is_new = start > 0 && start / PAGE as u64 >= file.pages().get().into() && page == [0; PAGE];
    let is_whole = is_new || checksum::is_whole(&page) || correct(file, &mut page, start);
    if start == 0 {
        file.is_sealed().set(is_whole || checksum::is_expected(&page));
    }
    // SQLite peeks at the header without a lock, so a checkpoint may be writing it just then.
    let is_peek = offset == 0 && buffer.len() < PAGE;
    if !file.is_sealed().get() || (is_peek && !is_whole) {
        return file.read(buffer, offset);
    }
    note_size(file, &page);
    checksum::strip(&mut page);
    let part = page[(offset - start) as usize..].get(..buffer.len()).filter(|_| is_whole);
    part.map(|part| buffer.copy_from_slice(part)).ok_or(SQLITE_IOERR_DATA)
}

/// Corrects a wrong byte, and if possible on the disk too, before a second one joins it.
fn correct(file: &File, page: &mut Page, start: u64) -> bool {
    let damaged = *page;
    if !checksum::correct(page) {
        return false;
    }
    file.warn_of_correction();
    let _ = file.between_checkpoints(|| {
        let mut latest = [0; PAGE];
        file.read(&mut latest, start)?;
        if latest == damaged { file.write(page, start) } else { Ok(()) }
    });
    true
}

pub(crate) fn write(file: &File, bytes: &[u8], offset: u64) -> Result {
    if !file.is_sealed().get() {
        return file.write(bytes, offset);
    }
    let mut page = Page::try_from(bytes).map_err(|_| SQLITE_IOERR_WRITE)?;
    if page == checksum::LOST {
        return if offset == 0 { keep_first_page(file) } else { file.write(&page, offset) };
    }
    // Without room for it, a checksum would overwrite data.
    let had = page;
    checksum::strip(&mut page);
    if page != had {
        return Err(SQLITE_IOERR_WRITE);
    }
    note_size(file, &page);
    checksum::seal(&mut page);
    file.write(&page, offset)
}

/// Nothing can be salvaged without a first page, so the older one stays. It forgets its size, which
/// SQLite then takes from the file, and its list of free pages, which may be in use by now.
fn keep_first_page(file: &File) -> Result {
    let mut page = [0; PAGE];
    file.read(&mut page, 0)?;
    if !checksum::is_whole(&page) && !checksum::correct(&mut page) {
        return Err(SQLITE_IOERR_DATA);
    }
    page[28..40].fill(0);
    checksum::seal(&mut page);
    file.write(&page, 0)
}

/// Call this for each page that passes. The first has the database's size.
pub(crate) fn note_size(file: &File, page: &Page) {
    if checksum::is_first(page) {
        file.pages().set(u32::from_be_bytes([page[28], page[29], page[30], page[31]]));
    }
}

/// Gives the file room for so many pages, so that a checkpoint will need no more.
pub(crate) fn grow(file: &File, pages: u32) -> Result {
    let size = u64::from(pages) * PAGE as u64;
    if file.size()? >= size {
        return Ok(());
    }
    file.between_checkpoints(|| file.write_zeros(file.size()?..size))
}
