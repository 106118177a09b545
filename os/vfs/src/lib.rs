//! A layer between SQLite and its files: a VFS, in SQLite's terms. No query needs to know of it.
//!
//! - Each page ends in a checksum. One wrong byte is corrected, and worse damage fails the read
//!   with `SQLITE_IOERR_DATA`. A checkpoint carries such damage over, and asks for salvage.
//! - The write-ahead log keeps some room on the disk, and takes no change that the database's file
//!   has no room for. So the log can always be emptied, and rows deleted, on a full disk.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![doc(hidden)]

mod checksum;
mod database_file;
#[allow(unsafe_code)]
mod ffi;
mod log_file;

use std::path::{Path, PathBuf};

pub use ffi::{has_checksums, open};
pub use log_file::{LOG_ROOM, frames_in};

/// SQLite's default, which all our files have.
const PAGE: usize = 4096;

/// The error is one of SQLite's result codes.
type Result<T = ()> = std::result::Result<T, std::ffi::c_int>;

/// The empty file that asks the next start to salvage the database in `file`, which is no link.
pub fn salvage_request(file: &Path) -> PathBuf {
    file.with_added_extension("check")
}
