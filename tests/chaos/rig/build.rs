//! Which rdfs a node, a mount or the operator runs.

use std::path::PathBuf;
use std::{env, fs};

use crate::harness::Sandbox;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Build {
    /// The one under test.
    #[default]
    New,
    Release1,
}

impl Build {
    pub fn binary(self, sandbox: &Sandbox) -> PathBuf {
        match self {
            Self::New => sandbox.binary(),
            Self::Release1 => {
                let named = env::var_os("RDFS_RELEASE_1_BINARY");
                fs::canonicalize(named.expect("run this test by `make test-upgrade`")).unwrap()
            }
        }
    }
}
