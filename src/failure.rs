//! How an error reaches the user: one line that says what happened, and one that says what to do.

use std::fmt::Display;

use serde::{Deserialize, Serialize};
use thiserror::Error;

use crate::output::{self, plain};

#[derive(Debug, Error, Serialize, Deserialize)]
#[error("{message}")]
pub struct Failure {
    message: String,
    hint: Option<String>,
}

/// An error with advice.
pub fn hinted(message: impl Display, hint: impl Display) -> anyhow::Error {
    anyhow::Error::new(Failure {
        message: message.to_string(),
        hint: Some(hint.to_string()),
    })
}

impl Failure {
    pub fn of(error: &anyhow::Error) -> Self {
        let mut message = error.to_string();
        for cause in error.chain().skip(1).map(ToString::to_string) {
            // Many errors quote their cause themselves.
            if !message.contains(&cause) {
                message = format!("{message}: {cause}");
            }
        }
        let hint = (error.downcast_ref::<Self>()).and_then(|failure| failure.hint.clone());
        Self { message, hint }
    }

    /// Finds the last failure that [`print`](Self::print) wrote to a log.
    pub fn last_in(log: &str) -> Option<Self> {
        let (_, last) = log.rsplit_once("\nerror: ").or_else(|| {
            let first = log.strip_prefix("error: ");
            first.map(|rest| ("", rest))
        })?;
        let mut lines = last.lines();
        Some(Self {
            message: lines.next()?.into(),
            hint: (lines.next().and_then(|line| line.strip_prefix("  "))).map(String::from),
        })
    }

    pub fn print(&self) {
        let hint = (self.hint.as_ref()).map(|hint| format!("  {}\n", plain(hint)));
        let (message, hint) = (plain(&self.message), hint.unwrap_or_default());
        output::to_stderr(&format!("error: {message}\n{hint}"));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_survives_added_context() {
        let failure = Failure::of(&hinted("the port is busy", "free it").context("n1 stopped"));
        assert_eq!(failure.message, "n1 stopped: the port is busy");
        assert_eq!(failure.hint.as_deref(), Some("free it"));
    }

    #[test]
    fn the_last_failure_of_a_log_is_found() {
        let failure = Failure::last_in("error: old\nWARN noise\nerror: new\n  do this\n").unwrap();
        assert_eq!(failure.message, "new");
        assert_eq!(failure.hint.as_deref(), Some("do this"));
    }
}
