//! Errors for people: [`Explained`] puts a cause and its remedy in one sentence, and [`describe`]
//! prints a chain of errors without repeats.

use std::error::Error;

/// A message that already quotes its cause, with the cause kept for programs to inspect.
///
/// The cause is not its [`source`](Error::source), so that printing a chain does not repeat it.
#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub struct Explained {
    message: String,
    cause: Box<dyn Error + Send + Sync>,
}

/// An error that prints as `message`, and from which [`cause_of`] gets `cause` back.
pub fn explained(message: String, cause: impl Error + Send + Sync + 'static) -> anyhow::Error {
    Explained { message, cause: Box::new(cause) }.into()
}

/// The error that `error` began with, unless it is nothing but one message.
pub fn cause_of(error: &anyhow::Error) -> Option<&(dyn Error + 'static)> {
    match error.downcast_ref::<Explained>() {
        Some(explained) => Some(&*explained.cause),
        None if error.chain().len() == 1 && !error.is::<std::io::Error>() => None,
        None => Some(error.root_cause()),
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
            let error = error.context("cannot start");
            let cause = cause_of(&error).unwrap();
            assert_eq!(cause.downcast_ref().map(io::Error::kind), Some(io::ErrorKind::NotFound));
        }
        assert!(cause_of(&anyhow::anyhow!("only a message")).is_none());
    }

    #[test]
    fn a_cause_that_a_message_quotes_is_not_printed_again() {
        let chain = anyhow::anyhow!("no space").context("cannot write: no space; free some");
        assert_eq!(describe(&chain.context("mail")), "mail: cannot write: no space; free some");
    }
}
