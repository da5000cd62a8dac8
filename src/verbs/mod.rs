//! A file for each verb.

mod backup;
mod bench;
mod clone;
mod config;
mod credential;
mod fsck;
mod gear;
mod init;
mod local;
mod locate;
mod manual;
mod mirror;
pub mod mount;
mod node;
mod policies;
mod recover;
mod scrub;
mod shard;
mod simulate;
mod snapshot;
mod status;
mod trash;
mod umount;
mod upgrade;
mod wait;

use std::ffi::OsString;
use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::Subcommand;

use crate::Globals;
use crate::admin::block_on;
use crate::failure::Failure;

#[derive(Subcommand)]
pub enum Verb {
    /// Run a whole cluster on this machine
    #[command(subcommand)]
    Local(local::Local),
    /// Mount a cluster, as mount.rdfs does
    #[command(override_help = mount::HELP)]
    Mount {
        #[arg(trailing_var_arg = true, allow_hyphen_values = true)]
        arguments: Vec<OsString>,
    },
    /// Wait until a mount's writes are stored, then unmount it
    Umount(umount::Umount),
    /// Create the config files and credentials for a new cluster of several machines
    Init(init::Init),
    /// Run, add, drain or remove a node
    #[command(subcommand)]
    Node(node::Node),
    /// Show the health of the cluster, its nodes and its shards
    Status(status::Show),
    /// Show which shard and which nodes hold a file
    Locate(locate::Locate),
    /// Wait until no background work is pending
    Wait(wait::Wait),
    /// Check every stored byte, and repair what is damaged
    Scrub(scrub::Scrub),
    /// Check the file system's structure, and name any damaged files
    Fsck(fsck::Fsck),
    /// Show and change the cluster's settings
    #[command(subcommand)]
    Config(config::Config),
    /// Show and change which shards directories go to
    #[command(subcommand)]
    Shard(shard::Shard),
    /// Save power by putting nodes to sleep, and wake them
    #[command(subcommand)]
    Gear(gear::Gear),
    #[command(flatten)]
    Policies(policies::Policies),
    /// Take, list, compare, restore and delete snapshots of the whole file system
    #[command(subcommand)]
    Snapshot(snapshot::Snapshot),
    /// List removed files, and put them back
    #[command(subcommand)]
    Trash(trash::Trash),
    /// Copy a file or a tree without copying its data
    Clone(clone::CloneTree),
    /// Bring a local directory up to date with a directory of the cluster
    Mirror(mirror::Mirror),
    /// Issue, list, renew and revoke credentials
    #[command(subcommand)]
    Credential(credential::Credential),
    /// Back up the metadata, and restore lost shards from a backup
    #[command(subcommand)]
    Backup(backup::Backup),
    /// Restart shards that have lost most of their voters, from the replicas that survive
    Recover(recover::Recover),
    /// Show the nodes' and mounts' versions, and finish an upgrade
    #[command(subcommand)]
    Upgrade(upgrade::Upgrade),
    /// Measure a mount's speed with small files, big files and synced writes
    Bench(bench::Bench),
    /// Write the manual pages and the shell completions
    Manual(manual::Manual),
    /// Compare the repair, placement and deletion policies on a simulated cluster
    #[command(subcommand)]
    Simulate(simulate::Simulate),
}

impl Verb {
    pub fn run(self, globals: &Globals) -> ExitCode {
        let outcome = match self {
            Self::Mount { arguments } => return mount::run(&arguments),
            Self::Umount(umount) => return umount.run(),
            Self::Status(status) => return status.run(globals),
            Self::Local(local) => local.run(globals),
            Self::Node(node::Node::Run(run)) => run.run(),
            Self::Manual(manual) => manual.run(),
            Self::Simulate(simulate) => simulate.run(globals),
            other => block_on(other.run_in_runtime(globals)),
        };
        match outcome {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                Failure::of(&error).print();
                ExitCode::FAILURE
            }
        }
    }

    /// For the verbs that need neither a runtime nor exit codes of their own.
    pub async fn run_in_runtime(self, globals: &Globals) -> Result<()> {
        match self {
            Self::Init(init) => init.run(),
            Self::Node(node) => node.run(globals).await,
            Self::Policies(policies) => policies.run(globals).await,
            Self::Credential(credential) => credential.run(globals).await,
            Self::Backup(backup) => backup.run(globals).await,
            Self::Recover(recover) => recover.run(globals).await,
            Self::Upgrade(upgrade) => upgrade.run(globals).await,
            Self::Bench(bench) => bench.run(globals).await,
            Self::Locate(locate) => locate.run(globals).await,
            Self::Wait(wait) => wait.run(globals).await,
            Self::Scrub(scrub) => scrub.run(globals).await,
            Self::Fsck(fsck) => fsck.run(globals).await,
            Self::Gear(gear) => gear.run(globals).await,
            Self::Config(config) => config.run(globals).await,
            Self::Shard(shard) => shard.run(globals).await,
            Self::Snapshot(snapshot) => Box::pin(snapshot.run(globals)).await,
            Self::Trash(trash) => Box::pin(trash.run(globals)).await,
            Self::Clone(clone) => Box::pin(clone.run(globals)).await,
            Self::Mirror(mirror) => Box::pin(mirror.run(globals)).await,
            Self::Mount { .. }
            | Self::Umount(_)
            | Self::Status(_)
            | Self::Local(_)
            | Self::Manual(_)
            | Self::Simulate(_) => bail!("this command needs a process of its own"),
        }
    }
}
