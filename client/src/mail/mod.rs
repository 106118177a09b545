//! The end-to-end formats, with no I/O. A message is made into content, content is cut into
//! fragments, and each fragment is encrypted on its own.

mod cipher;
pub(crate) mod content;
pub(crate) mod fragment;
pub(crate) mod reply_block;
#[cfg(test)]
mod tests;
