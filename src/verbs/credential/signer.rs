//! The cluster's authority, found where `init` or `local up` left it.

use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Result, ensure};
use rdfs_common::config::ClientConfig;
use rdfs_common::identity::{Authority, Identity, Role};
use rdfs_common::router::{RouteError, Router};

use crate::failure::hinted;
use crate::verbs::local;
use crate::{Globals, admin};

/// The name in the temporary credential. It is not a valid name, so the nodes do not record it.
const TEMPORARY_NAME: &str = "(the authority)";
/// Long enough for clocks that differ. The key is never written to disk.
const TEMPORARY_VALIDITY: Duration = Duration::from_secs(24 * 60 * 60);

pub struct Signer {
    pub authority: Authority,
    pub directory: PathBuf,
    config: ClientConfig,
}

impl Signer {
    pub fn find(given: Option<&Path>, globals: &Globals) -> Result<Self> {
        let config = admin::load_config(&globals.config)?;
        let file = globals.config.canonicalize()?;
        let beside = file.parent().unwrap_or(&file);
        let usual = [
            beside.join("credentials/authority"),
            beside.with_file_name("authority"),
        ];
        let directory = (given.map(Path::to_owned))
            .or_else(|| usual.into_iter().find(|directory| directory.is_dir()))
            .ok_or_else(|| {
                hinted(
                    "cannot find the cluster's certificate authority (ca.key)",
                    "name its directory with --authority",
                )
            })?;
        let authority = Authority::load(&directory.join("ca.pem"), &directory.join("ca.key"))?;
        ensure!(
            authority.is_at(&config.credentials.ca)?,
            "{} is the authority of another cluster",
            directory.display()
        );
        let directory = directory.canonicalize()?;
        Ok(Self {
            authority,
            directory,
            config,
        })
    }

    /// Connects with a temporary credential, so that an admin whose own has expired can renew it.
    pub async fn connect(&self) -> Result<Router, RouteError> {
        let temporary = self
            .authority
            .issue_for(Role::Admin, TEMPORARY_NAME, TEMPORARY_VALIDITY);
        Router::connect(&Identity::new(&temporary), &self.config.nodes).await
    }

    /// Where that holder's bundle is, or would be, if nobody has moved it.
    pub fn usual_bundle(&self, role: Role, name: &str) -> PathBuf {
        let bundles = self.directory.parent().unwrap_or(&self.directory);
        match (role, bundles.parent().filter(|above| local::exists(above))) {
            (Role::Node, Some(local)) => local.join(name),
            (Role::Node, None) => bundles.join("nodes").join(name),
            _ => bundles.join(name),
        }
    }
}
