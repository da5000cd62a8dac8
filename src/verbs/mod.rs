//! A file for each verb.

mod backup;
mod bench;
mod config;
mod credential;
mod fsck;
mod gear;
mod init;
mod local;
mod locate;
mod manual;
pub mod mount;
mod node;
mod policies;
mod recover;
mod scrub;
mod shard;
mod simulate;
mod status;
mod umount;
mod upgrade;
mod wait;

use std::ffi::OsString;
use std::process::ExitCode;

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
            Self::Local(local) => local.run(globals),
            Self::Init(init) => init.run(),
            Self::Node(node) => node.run(globals),
            Self::Status(status) => return status.run(globals),
            Self::Policies(policies) => block_on(policies.run(globals)),
            Self::Credential(credential) => block_on(credential.run(globals)),
            Self::Backup(backup) => block_on(backup.run(globals)),
            Self::Recover(recover) => block_on(recover.run(globals)),
            Self::Upgrade(upgrade) => block_on(upgrade.run(globals)),
            Self::Bench(bench) => block_on(bench.run(globals)),
            Self::Manual(manual) => manual.run(),
            Self::Locate(locate) => block_on(locate.run(globals)),
            Self::Wait(wait) => block_on(wait.run(globals)),
            Self::Scrub(scrub) => block_on(scrub.run(globals)),
            Self::Fsck(fsck) => block_on(fsck.run(globals)),
            Self::Gear(gear) => block_on(gear.run(globals)),
            Self::Config(config) => block_on(config.run(globals)),
            Self::Shard(shard) => block_on(shard.run(globals)),
            Self::Simulate(simulate) => simulate.run(globals),
        };
        match outcome {
            Ok(()) => ExitCode::SUCCESS,
            Err(error) => {
                Failure::of(&error).print();
                ExitCode::FAILURE
            }
        }
    }
}
