//! The error for an invalid flag, and the flag checks that the benchmarks share.

use std::fmt::Display;
use std::time::Duration;

use loopmix_crypto::Geometry;

use crate::machine::Cores;

/// A usage error. It names the option by its command-line flag.
#[derive(Debug, thiserror::Error)]
#[error("--{flag}: {problem}")]
pub struct BadOption {
    flag: &'static str,
    problem: String,
}

impl BadOption {
    pub(crate) fn new(flag: &'static str, problem: impl Display) -> Self {
        Self { flag, problem: problem.to_string() }
    }
}

pub(crate) fn check_seconds(seconds: f64) -> Result<Duration, BadOption> {
    if !(0.01..=3600.0).contains(&seconds) {
        return Err(BadOption::new("seconds", "must be from 0.01 to 3600"));
    }
    Ok(Duration::from_secs_f64(seconds))
}

pub(crate) fn check_backend(backend: &str) -> Result<(), BadOption> {
    if !["auto", "xdp", "io-uring", "mio"].contains(&backend) {
        return Err(BadOption::new("backend", "must be auto, xdp, io-uring or mio"));
    }
    Ok(())
}

pub(crate) fn check_users(users: u32) -> Result<(), BadOption> {
    if !(1..=20_000_000).contains(&users) {
        return Err(BadOption::new("users", "must be from 1 to 20000000"));
    }
    Ok(())
}

pub(crate) fn check_workers(workers: usize, cores: &Cores) -> Result<(), BadOption> {
    if !(1..=cores.len()).contains(&workers) {
        let problem = format!("must be from 1 to {}, the number of usable cores", cores.len());
        return Err(BadOption::new("workers", problem));
    }
    Ok(())
}

pub(crate) fn check_payload(bytes: usize, most: usize) -> Result<Geometry, BadOption> {
    if bytes > most {
        return Err(BadOption::new("payload-bytes", format_args!("must be at most {most}")));
    }
    Geometry::new(Geometry::DEFAULT.hops(), bytes)
        .map_err(|_| BadOption::new("payload-bytes", "must be at least 33"))
}
