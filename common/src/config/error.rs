//! What is wrong with a config file, and where.

use std::path::PathBuf;
use std::{fmt, io};

use thiserror::Error;

use crate::settings::SettingError;

#[derive(Debug, Error)]
pub struct ConfigError {
    pub file: PathBuf,
    /// From 1. `None` when the fault is with the file as a whole.
    pub line: Option<usize>,
    pub problem: Box<Problem>,
}

impl ConfigError {
    /// Why the file could not be read, if that is the fault.
    pub fn io_kind(&self) -> Option<io::ErrorKind> {
        match &*self.problem {
            Problem::Unreadable(error) => Some(error.kind()),
            _ => None,
        }
    }
}

impl fmt::Display for ConfigError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (file, problem) = (self.file.display(), &self.problem);
        match self.line {
            Some(line) => write!(f, "{file}, line {line}: {problem}"),
            None => write!(f, "{file}: {problem}"),
        }
    }
}

#[derive(Debug, Error)]
pub enum Problem {
    #[error("cannot read the config file: {0}")]
    Unreadable(io::Error),
    #[error("this is too large to be a config file")]
    TooLarge,
    #[error("the text is {0}; save the file as UTF-8")]
    Encoding(&'static str),
    #[error("this is not TOML: {0}")]
    Syntax(String),
    #[error("unknown key `{}`; {suggestion}", key.escape_debug())]
    UnknownKey { key: String, suggestion: String },
    #[error("the key `{0}` is missing")]
    MissingKey(&'static str),
    #[error("`{}`: {reason}", key.escape_debug())]
    BadValue { key: String, reason: String },
    #[error(transparent)]
    Setting(SettingError),
}
