//! `rdfs local up`

use std::fs;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;
use rdfs_common::map::Founding;
use rdfs_common::router::Router;
use rdfs_common::settings::Settings;
use rdfs_common::status::{NodeState, ShardStatus, Status, gather};

use super::cluster::{self, Cluster, Directory};
use super::mounts::LocalMount;
use super::nodes::{self, Watched};
use super::ports::Ports;
use super::shape::Shape;
use crate::failure::hinted;
use crate::output::{self, shell_word};
use crate::verbs::config;
use crate::{Globals, admin};

const POLL: Duration = Duration::from_millis(50);
/// Once the cluster works, how long to wait for each shard to be led by its home node.
const GRACE: Duration = Duration::from_secs(10);
const START_TIMEOUT: Duration = Duration::from_secs(120);

const EXAMPLES: &str = "\
Examples:
  rdfs local up demo --mount mnt
  rdfs local up big --nodes 6 --gears 3,6 --racks 3 --set copies=2";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Up {
    /// The directory for the cluster's configs, credentials, logs and data
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    #[command(flatten)]
    shape: Shape,
    /// Change a cluster setting
    #[arg(long = "set", value_name = "KEY=VALUE")]
    assignments: Vec<String>,
    /// Mount the cluster here
    #[arg(long, value_name = "PATH")]
    mount: Option<PathBuf>,
}

impl Up {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let (count, settings) = (self.shape.count()?, self.settings()?);
        let mount = (self.mount.as_ref()).map(|path| LocalMount::plan(&self.directory, path));
        let mount = mount.transpose()?;
        let (cluster, _ports) = self.open_or_create(count, &settings)?;

        let mut watched = Vec::new();
        let status = match bring_up(&cluster, &settings, mount.as_ref(), &mut watched) {
            Ok(status) => status,
            Err(error) => {
                if let Err(also) = nodes::stop_started(watched) {
                    output::warn(format!("{also:#}"));
                }
                return Err(error);
            }
        };
        if globals.json {
            output::json(&status)
        } else {
            report(&cluster, &status, mount.as_ref())
        }
    }

    fn settings(&self) -> Result<Settings> {
        let mut settings = Settings::default();
        for assignment in &self.assignments {
            let (key, value) = (assignment.split_once('='))
                .with_context(|| format!("--set takes KEY=VALUE, not {assignment:?}"))?;
            settings.set(key.trim(), value).context("--set")?;
        }
        Ok(settings)
    }

    fn open_or_create(&self, count: usize, settings: &Settings) -> Result<(Cluster, Ports)> {
        let shown = self.directory.display();
        (fs::create_dir_all(&self.directory))
            .with_context(|| format!("cannot make the directory {shown}"))?;
        let directory = Directory::lock(&self.directory)?;
        if !cluster::exists(&directory.path) {
            let ports = Ports::claim(count)?;
            let founding = Founding {
                nodes: self.shape.nodes(&ports.numbers),
                partitions: Vec::new(),
                settings: settings.clone(),
            };
            return Ok((Cluster::create(directory, founding)?, ports));
        }
        let cluster = Cluster::load(directory)?;
        if let Some(flag) = self.shape.contradiction(&cluster.founding.nodes) {
            let count = cluster.founding.nodes.len();
            return Err(hinted(
                format_args!("{flag} does not match the {count}-node cluster already in {shown}"),
                format_args!("leave out {flag} to start that cluster, or choose another directory"),
            ));
        }
        cluster.update_client_files()?;
        Ok((cluster, Ports::default()))
    }
}

fn bring_up(
    cluster: &Cluster,
    settings: &Settings,
    mount: Option<&LocalMount>,
    watched: &mut Vec<Watched>,
) -> Result<Status> {
    let (config, identity) = admin::load(&cluster.admin_file())?;
    for node in cluster.nodes().into_iter().filter(|node| !node.is_asleep()) {
        watched.push(node.ensure_running()?);
    }
    let status = admin::block_on(nodes::while_running(watched, async {
        let start = Instant::now();
        let router = loop {
            match Router::connect(&identity, &config.nodes).await {
                Ok(router) => break router,
                Err(error) if start.elapsed() >= START_TIMEOUT => {
                    return Err(give_up(cluster, &error));
                }
                Err(_) => tokio::time::sleep(POLL).await,
            }
        };
        let status = await_service(cluster, &router, start).await?;
        for (key, value) in settings.given() {
            if router.map().settings.get(key)? != value {
                config::set(&router, key, value).await?;
            }
        }
        Ok(status)
    }))?;
    if let Some(mount) = mount {
        mount.ensure_mounted(cluster)?;
    }
    Ok(status)
}

async fn await_service(cluster: &Cluster, router: &Router, start: Instant) -> Result<Status> {
    let mut serving_since = None;
    loop {
        let status = gather(router).await;
        // The cluster may have been stopped while it was waking some nodes.
        let is_needed = |name: &str| {
            status
                .nodes
                .iter()
                .any(|node| node.name == name && (node.shifting || node.state == NodeState::Down))
        };
        for node in cluster
            .nodes()
            .into_iter()
            .filter(|node| node.is_asleep() && is_needed(&node.name))
        {
            node.ensure_running()?;
        }
        if status.down_nodes().count() + status.silent_shards().count() == 0 {
            let since = serving_since.get_or_insert_with(Instant::now);
            if is_settled(&status) || since.elapsed() >= GRACE {
                return Ok(status);
            }
        } else if start.elapsed() >= START_TIMEOUT {
            return Err(give_up(cluster, &status.warnings.join("; ")));
        }
        tokio::time::sleep(POLL).await;
    }
}

/// Until the nodes all hear each other, a first write could get too few copies.
fn is_settled(Status { nodes, shards, .. }: &Status) -> bool {
    let awake = || nodes.iter().filter(|node| node.answers());
    let is_led_from_home = |shard: &ShardStatus| {
        shard.leader.as_ref() == Some(&shard.home) || awake().all(|node| node.name != shard.home)
    };
    awake().all(|node| node.reachable >= awake().count()) && shards.iter().all(is_led_from_home)
}

fn give_up(cluster: &Cluster, cause: &dyn std::fmt::Display) -> anyhow::Error {
    hinted(
        format_args!(
            "the cluster is not ready after {} s: {cause}",
            START_TIMEOUT.as_secs()
        ),
        format_args!("see {}", cluster.path("*/log").display()),
    )
}

fn report(cluster: &Cluster, status: &Status, mount: Option<&LocalMount>) -> Result<()> {
    let directory = shell_word(&cluster.directory.path);
    output::line(
        match status.nodes.iter().filter(|node| node.answers()).count() {
            1 => format!("1 node is up in {directory}"),
            count => format!("{count} nodes are up in {directory}"),
        },
    )?;
    output::line(match mount {
        Some(mount) => format!("  mounted  {}", shell_word(&mount.mountpoint)),
        None => format!(
            "  mount    rdfs mount {} MOUNTPOINT",
            shell_word(&cluster.client_file())
        ),
    })?;
    output::line(format!(
        "  look     rdfs -c {} status",
        shell_word(&cluster.admin_file())
    ))?;
    if let Some(http) = status.nodes.iter().find_map(|node| node.http.as_ref()) {
        output::line(format!("  watch    http://{http}/"))?;
    }
    output::line(format!("  stop     rdfs local down {directory}"))
}
