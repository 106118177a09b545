//! Tests of the files that the [`models`](crate::models) compile again, where these could not run.

mod index;
mod saved_keys;
mod spool;
