//! `rdfs credential`

mod issue;
mod list;
mod revoke;
mod signer;

use anyhow::Result;
use clap::Subcommand;

pub use self::issue::enrol;
pub use self::signer::Signer;
use crate::Globals;

#[derive(Subcommand)]
pub enum Credential {
    /// Issue a credential (a key and a certificate) for a mount, an admin or a node
    Issue(issue::Issue),
    /// Show every credential, and when it expires
    List,
    /// Issue a new key and certificate in place of an existing credential
    Renew(issue::Renew),
    /// Revoke a credential, at once and permanently
    Revoke(revoke::Revoke),
}

impl Credential {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Issue(issue) => issue.run(globals).await,
            Self::List => list::run(globals).await,
            Self::Renew(renew) => renew.run(globals).await,
            Self::Revoke(revoke) => revoke.run(globals).await,
        }
    }
}
