//! Tests of the files that the [`models`](crate::models) compile again, where these could not run.

mod full_disk;
mod index;
mod saved_keys;
mod spool;
