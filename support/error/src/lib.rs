//! Errors for people: [`Explained`] puts a cause and its remedy in one sentence, and [`describe`]
//! prints a chain of errors without repeats.
//!
//! This crate serves the other loopmix crates and is not meant to be used on its own.

#![forbid(unsafe_code)]

use std::error::Error;
use std::sync::Arc;

/// An error from the system or a library, which can be shared.
pub type Cause = Arc<dyn Error + Send + Sync>;

/// A message that already quotes its cause, with the cause kept for programs to inspect.
///
/// The cause is not its [`source`](Error::source), so that printing a chain does not repeat it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Explained {
    message: String,
    cause: Cause,
}

/// An error that prints as `message`, and from which [`cause_of`] gets `cause` back.
pub fn explained(message: String, cause: impl Error + Send + Sync + 'static) -> anyhow::Error {
    Explained { message, cause: Arc::new(cause) }.into()
}

/// The error from the system or a library that `error` began with. If it began with a message of
/// ours, the result is that.
pub fn cause_of(error: anyhow::Error) -> Cause {
    if let Some(explained) = error.downcast_ref::<Explained>() {
        return Arc::clone(&explained.cause);
    }
    match error.downcast::<std::io::Error>() {
        Ok(io) => Arc::new(io),
        Err(other) => Arc::from(other.reallocate_into_boxed_dyn_error_without_backtrace()),
    }
}

/// The whole chain on one line. It ends at an error whose message has quoted its own cause.
pub fn describe(error: &anyhow::Error) -> String {
    let mut parts: Vec<String> = Vec::new();
    for message in error.chain().map(ToString::to_string) {
        if parts.last().is_some_and(|outer| outer.contains(&message)) {
            break;
        }
        parts.push(message);
    }
    parts.join(": ")
}

#[cfg(test)]
mod tests {
    use std::io;

    use super::*;

    #[test]
    fn the_first_cause_survives_explanations_and_contexts() {
        let missing = || io::Error::from(io::ErrorKind::NotFound);
        for error in [explained("it is gone".into(), missing()), missing().into()] {
            let cause = cause_of(error.context("cannot start"));
            assert_eq!(cause.downcast_ref().map(io::Error::kind), Some(io::ErrorKind::NotFound));
        }
    }

    #[test]
    fn a_cause_that_a_message_quotes_is_not_printed_again() {
        let chain = anyhow::anyhow!("no space").context("cannot write: no space; free some");
        assert_eq!(describe(&chain.context("mail")), "mail: cannot write: no space; free some");
    }
}
