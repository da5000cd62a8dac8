//! Connects an admin command to the cluster, and limits how long it waits for an answer.

use std::io::ErrorKind;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};
use rdfs_common::config::ClientConfig;
use rdfs_common::identity::Identity;
use rdfs_common::ids::GroupId;
use rdfs_common::level::Level;
use rdfs_common::map::ClusterMap;
use rdfs_common::router::Router;
use rdfs_common::wire;
use rdfs_common::wire::Refusal;
use rdfs_common::wire::admin::Enrol;
use tokio::runtime::{Builder, Runtime};

use crate::failure::hinted;

pub const DEFAULT_CONFIG: &str = "/etc/rdfs/admin.toml";
/// Long enough for any failover. The router itself would wait for ever.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(15);

pub fn runtime() -> Result<Runtime> {
    let runtime = Builder::new_current_thread().enable_all().build();
    runtime.context("cannot start the async runtime")
}

pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let runtime = runtime()?;
    let outcome = runtime.block_on(work);
    // A name lookup that hangs must not hold up the exit.
    runtime.shutdown_background();
    outcome
}

pub fn load_config(file: &Path) -> Result<ClientConfig> {
    ClientConfig::load(file).map_err(|error| match error.io_kind() {
        Some(ErrorKind::NotFound) if file == Path::new(DEFAULT_CONFIG) => hinted(
            error,
            "name the cluster's admin.toml with `-c FILE` or in RDFS_CONFIG",
        ),
        Some(ErrorKind::IsADirectory) => hinted(error, "name the admin.toml in that directory"),
        _ => error.into(),
    })
}

pub fn load(file: &Path) -> Result<(ClientConfig, Identity)> {
    let config = load_config(file)?;
    let identity = Identity::load(&config.credentials)?;
    Ok((config, identity))
}

pub async fn connect(file: &Path) -> Result<Router> {
    let (config, identity) = load(file)?;
    Ok(Router::connect(&identity, &config.nodes).await?)
}

/// Connects for a command that needs level 2. `what` names the feature, in the plural.
pub async fn connect_at_level_2(file: &Path, what: &str) -> Result<Router> {
    let router = connect(file).await?;
    match router.map().settings.level() {
        level if level < Level::TWO => Err(hinted(
            format_args!("{what} need level 2, and the cluster is at level {level}"),
            "upgrade every node and mount, then run `rdfs upgrade finish`",
        )),
        _ => Ok(router),
    }
}

/// The cluster map as its leader has it. The router's own may come from a node that is behind.
pub async fn current_map(router: &Router) -> Result<ClusterMap> {
    // Recording no credentials changes nothing, and the reply is the map.
    let (map, _) = answer(wire::admin::ask(router, GroupId::Map, Enrol(Vec::new()))).await?;
    router.offer_map(map.clone());
    Ok(map)
}

/// Waits for a leader's answer, but not for ever. A refusal stays a [`Refusal`] to downcast to.
pub async fn answer<T>(asking: impl Future<Output = Result<T, Refusal>>) -> Result<T> {
    match tokio::time::timeout(ANSWER_TIMEOUT, asking).await {
        Ok(Err(refusal @ Refusal::Forbidden)) => Err(hinted(refusal, "use an admin.toml")),
        Ok(answer) => Ok(answer?),
        Err(_) => Err(hinted(
            format_args!("no leader answered within {} s", ANSWER_TIMEOUT.as_secs()),
            "run `rdfs status` to see which nodes are down",
        )),
    }
}
