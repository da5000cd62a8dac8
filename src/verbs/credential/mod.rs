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
    /// Make a credential for a mount, an admin or a node
    Issue(issue::Issue),
    /// Show every credential, and when it expires
    List,
    /// Make a new key and certificate for a holder who has one
    Renew(issue::Renew),
    /// Cut a credential off, at once and for good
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
