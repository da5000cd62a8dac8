//! `rdfs local start`

use std::path::{Path, PathBuf};
use std::slice;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use clap::Args;
use rdfs_common::identity::Identity;
use rdfs_common::router::{RouteError, Router};
use rdfs_common::spelling::suggest;

use super::cluster::Cluster;
use super::nodes::{self, LocalNode};
use crate::failure::hinted;
use crate::{admin, output};

const POLL: Duration = Duration::from_millis(50);
/// A node with no map can get one only from others, and they may all be stopped.
const MAP_TIMEOUT: Duration = Duration::from_secs(5);
const START_TIMEOUT: Duration = Duration::from_secs(60);

const EXAMPLES: &str = "\
Example:
  kill -9 $(cat demo/n2/pid); rdfs local start demo n2";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Start {
    /// The directory that was given to `local up`
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// The node's name, such as n2
    node: String,
}

impl Start {
    pub fn run(self) -> Result<()> {
        let state = if admin::block_on(start_node(&self.directory, &self.node))? {
            "up"
        } else {
            "already up"
        };
        output::line(format!("{} is {state}", self.node))
    }
}

/// Returns once the node answers, and says whether it had to be started.
pub async fn start_node(directory: &Path, name: &str) -> Result<bool> {
    let cluster = Cluster::open(directory)?;
    let all = cluster.nodes();
    let Some(node) = all.iter().find(|node| node.name == name) else {
        let names = all.iter().map(|node| &*node.name);
        bail!("there is no node {name}; {}", suggest(name, names));
    };
    cluster.update_client_files()?;
    let (_, identity) = admin::load(&cluster.admin_file())?;
    let mut watched = node.clone().ensure_running()?;
    let answering = await_answer(node, &identity);
    nodes::while_running(slice::from_mut(&mut watched), answering).await?;
    Ok(watched.was_started())
}

async fn await_answer(node: &LocalNode, identity: &Identity) -> Result<()> {
    let start = Instant::now();
    loop {
        match Router::connect(identity, slice::from_ref(&node.address)).await {
            Ok(_) => return Ok(()),
            Err(waiting @ RouteError::Unfounded(_)) if start.elapsed() >= MAP_TIMEOUT => {
                output::warn(waiting.to_string());
                return Ok(());
            }
            Err(error) if start.elapsed() >= START_TIMEOUT => {
                return Err(hinted(
                    format_args!(
                        "{} is running, but does not answer requests: {error}",
                        node.name
                    ),
                    format_args!("see {}", node.log().display()),
                ));
            }
            Err(_) => tokio::time::sleep(POLL).await,
        }
    }
}
