//! The files that a process keeps or is given.
//!
//! [`files`] writes private files atomically, [`key_file`] stores secret keys, [`text`] decodes what
//! people save, [`reserve`] keeps room for keys on a full disk, and [`DirLock`] keeps a second
//! process out of a folder.

mod dir_lock;
pub mod files;
mod identity_check;
pub mod key_file;
pub mod reserve;
pub mod text;

pub use dir_lock::DirLock;
