//! Has the shards check their shared blocks and their snapshots. Each checks a record against the
//! others as of one moment, so what it finds needs no second look.

use std::collections::BTreeSet;

use anyhow::Result;
use rdfs_common::level::Level;
use rdfs_common::router::Router;
use rdfs_common::wire::{AuditSharing, SharingFlaw};
use rdfs_node::policy::fsck::{FaultKind, Scan};

use super::Problem;
use crate::admin;
use crate::progress::Progress;
use crate::verbs::snapshot::catalog;

pub async fn find_sharing_problems(router: &Router, scan: &Scan) -> Result<Vec<Problem>> {
    let (map, mut flaws, mut progress) = (router.map(), BTreeSet::new(), Progress::start());
    if map.settings.level() < Level::TWO {
        return Ok(Vec::new());
    }
    for shard in &map.shards {
        let mut call = Some(AuditSharing { after: None });
        while let Some(asked) = call {
            progress.show(format!("checking the snapshots of shard {}", shard.id));
            let page = admin::answer(router.ask_shard(shard.id, asked)).await?;
            flaws.extend(page.flaws);
            call = page.next.map(|next| AuditSharing { after: Some(next) });
        }
    }
    let listed = catalog::read(router).await?.snapshots;
    let problem = |flaw: SharingFlaw| {
        let theirs = listed.iter().filter(|it| flaw.snapshots.contains(&it.id));
        let snapshots = Vec::from_iter(theirs.map(|it| String::from_utf8_lossy(&it.name).into()));
        // A snapshot that has no name is about to be deleted.
        (snapshots.is_empty() == flaw.snapshots.is_empty()).then(|| Problem {
            path: scan.path(flaw.ino),
            inode: flaw.ino,
            problem: FaultKind::Own(flaw.flaw).describe(),
            snapshots,
        })
    };
    Ok(flaws.into_iter().filter_map(problem).collect())
}
