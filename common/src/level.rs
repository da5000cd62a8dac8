//! A cluster's level says which formats it may use. At a level, every node sends, logs and stores
//! only what builds of that version understand, so any node can go back to such a build.

use std::fmt;

use serde::{Deserialize, Serialize};

use crate::transport::NEWEST_VERSION;

/// Level `n` needs wire version `n`, and makes data directories and backups of format `n`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Level(pub u32);

impl Level {
    /// That of release 1.
    pub const ONE: Self = Self(1);
    pub const TWO: Self = Self(2);
    /// The highest that this build knows. New clusters start there.
    pub const TOP: Self = Self(NEWEST_VERSION);
}

impl Default for Level {
    fn default() -> Self {
        Self::ONE
    }
}

impl fmt::Display for Level {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        self.0.fmt(formatter)
    }
}
