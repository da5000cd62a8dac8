//! `rdfs backup restore`

use std::fs::File;
use std::io::{BufReader, Seek};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use futures_util::future::join_all;
use rdfs_common::ids::GroupId;
use rdfs_common::map::{ClusterMap, NodeInfo};
use rdfs_common::router::Router;
use rdfs_common::transport::Transport;
use rdfs_common::wire::custody::archive::{Contents, Reader};
use rdfs_common::wire::custody::{self, SavedShard, StageShard, TablePart};
use rdfs_common::wire::{GetMap, Refusal};
use rdfs_node::storage::data_dir::FORMAT;

use super::inspect;
use super::takeover::{Remains, Takeover, age, carry_out, ensure_same_founding};
use crate::failure::hinted;
use crate::progress::Progress;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Start every node that is left first; one that has lost its database needs `rdfs backup prepare`.
Shards that are alive are left alone, and a surviving replica is used where it is newer than the
backup. Nothing is deleted afterwards until `rdfs fsck` has been run.

Examples:
  rdfs backup restore /srv/backups/rdfs-monday
  rdfs backup restore /srv/backups/rdfs-monday --lost n2,n3";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Restore {
    file: PathBuf,
    /// The nodes that will never return
    #[arg(long, value_name = "NODE,...", value_delimiter = ',')]
    lost: Vec<String>,
}

impl Restore {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let (file, backup) = inspect::open(&self.file)?;
        let (config, identity) = admin::load(&globals.config)?;
        let shown = self.file.display();
        ensure!(
            backup.head.cluster_id == identity.cluster_id(),
            "{shown} is a backup of another cluster"
        );
        // No node may have a map, so the search starts from the backup's.
        let router = Router::new(Transport::client(&identity)?, backup.head.map.clone());
        let seeds = config
            .nodes
            .iter()
            .map(|seed| router.ask_address(seed, GetMap));
        for theirs in join_all(seeds).await.into_iter().flatten() {
            ensure_same_founding(&backup.head.map, &theirs)?;
            router.offer_map(theirs);
        }

        let remains = Remains::survey(&router, &self.lost).await?;
        let (plan, next) = make_plan(&remains, &backup)?;
        let is_saved_map = remains.map.version == backup.head.map.version;
        let rows = plan.iter().map(|it| {
            let heir = next
                .node(it.heir)
                .map(|node| node.name.clone())
                .unwrap_or_default();
            let (source, as_of) = match (it.group, it.saved) {
                (GroupId::Map, _) if is_saved_map => ("the backup".into(), Some(backup.head.taken)),
                (GroupId::Map, _) => ("the nodes' newest copy".into(), None),
                (_, None) => (format!("the replica on {heir}"), it.as_of),
                (_, Some(_)) if it.as_of.is_none() => {
                    ("nothing: it is newer than the backup".into(), None)
                }
                (_, Some(_)) => ("the backup".into(), it.as_of),
            };
            [it.group.to_string(), heir, source, age(as_of)]
        });
        output::table(["RESTORES", "ON", "FROM", "AS OF"], rows)?;
        let mut risk = format!(
            "The backup was taken {}. Every newer change to these is lost",
            age(Some(backup.head.taken))
        );
        if !self.lost.is_empty() {
            risk += &format!(", and {} can never return", self.lost.join(", "));
        }
        output::insist(&(risk + "."), globals.yes)?;

        stage(&router, &file, &backup, &plan, &next).await?;
        let (again, next) = make_plan(&Remains::survey(&router, &self.lost).await?, &backup)?;
        ensure!(
            again == plan,
            "the cluster has changed meanwhile: run this again"
        );
        carry_out(&router, next, &plan).await?;
        if is_saved_map && plan.iter().any(|it| it.group == GroupId::Map) {
            output::warn(
                "a credential that was revoked after the backup is good again: check `rdfs credential list`",
            );
        }
        output::line("restored; run `rdfs fsck` to see what is missing, and to let deletion resume")
    }
}

fn make_plan(remains: &Remains, backup: &Contents) -> Result<(Vec<Takeover>, ClusterMap)> {
    let mut next = remains.next_map()?;
    let first = next.present_nodes().next().context("no node is left")?.id;
    let mut plan = Vec::new();
    for (group, newest) in remains.dead_groups() {
        let saved = backup
            .shards
            .iter()
            .find(|it| GroupId::Shard(it.shard) == group);
        let newer = newest.filter(|(_, report)| saved.is_none_or(|saved| report.end >= saved.end));
        let (heir, saved, as_of) = match (newer, group) {
            (Some((heir, report)), _) => (*heir, None, report.changed),
            (None, GroupId::Map) => (first, None, None),
            (None, GroupId::Shard(shard)) => {
                let home = next.shard(shard).map_or(first, |shard| shard.home);
                let empty = SavedShard {
                    shard,
                    format: FORMAT,
                    ..SavedShard::default()
                };
                (
                    home,
                    Some(*saved.unwrap_or(&empty)),
                    saved.map(|_| backup.head.taken),
                )
            }
        };
        plan.push(Takeover {
            group,
            heir,
            saved,
            as_of,
        });
    }
    if plan.is_empty() {
        return Err(hinted(
            "every shard is alive, so there is nothing to restore",
            "a backup brings back lost shards, and cannot undo changes",
        ));
    }
    let highest = backup.shards.iter().map(|saved| saved.incarnation).max();
    next.incarnation = next.incarnation.max(highest.unwrap_or(0).saturating_add(1));
    Ok((plan, next))
}

/// Sends each table to its heir, which changes nothing yet.
async fn stage(
    router: &Router,
    mut file: &File,
    backup: &Contents,
    plan: &[Takeover],
    next: &ClusterMap,
) -> Result<()> {
    file.rewind()?;
    let (mut reader, _) = Reader::start(BufReader::new(file))?;
    let (mut progress, mut unread) = (Progress::start(), backup.shards.iter());
    for (heir, saved) in plan
        .iter()
        .filter_map(|it| next.node(it.heir).zip(it.saved))
    {
        // The plan and the file are in the same order. A shard that is not in the file is empty.
        let is_in_file = backup.shards.contains(&saved);
        while is_in_file && unread.next().is_some_and(|other| *other != saved) {
            while let TablePart::Rows(_) = reader.part()? {}
        }
        let part = || {
            progress.show(format!("sending shard {} to {}", saved.shard, heir.name));
            Ok(if is_in_file {
                reader.part()?
            } else {
                TablePart::End(saved)
            })
        };
        (send_table(router, heir, saved, part).await)
            .with_context(|| format!("cannot send shard {} to {}", saved.shard, heir.name))?;
    }
    Ok(())
}

async fn send_table(
    router: &Router,
    heir: &NodeInfo,
    saved: SavedShard,
    mut next: impl FnMut() -> Result<TablePart>,
) -> Result<()> {
    let ((), mut stream) =
        custody::begin(router.transport(), &heir.address, StageShard(saved)).await??;
    loop {
        let part = next()?;
        // A node that stops listening says why in its reply.
        if stream.send.frame(&part).await.is_err() || matches!(part, TablePart::End(_)) {
            return Ok(stream.receive.frame::<Result<(), Refusal>>().await??);
        }
    }
}
