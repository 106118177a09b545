//! TOML config files, with errors that name the line and the key.
//!
//! [`ConfigFile`] reads one and [`ConfigError`] says what is wrong with it. [`Role`] and [`Span`]
//! are values that every kind of config has.

mod file;
mod span;
mod values;

pub use file::{ConfigError, ConfigFile, FILE_NAME, MAX_BYTES, Role};
pub use span::Span;
pub use values::{parse_address, parse_seconds};
