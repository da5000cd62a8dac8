//! What `gear recover` and `backup restore` share: finding the groups that can never again have a
//! majority, and handing each to one node.

use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use futures_util::future::join_all;
use rdfs_common::ids::{DiskId, GroupId, NodeId};
use rdfs_common::inode::Timestamp;
use rdfs_common::map::{ClusterMap, Power, RECOVERY_LEAP, Standing};
use rdfs_common::router::{RouteError, Router};
use rdfs_common::units::format_duration;
use rdfs_common::wire::custody::SavedShard;
use rdfs_common::wire::{GetMap, GetNodeReport, GetReplicas, Recover, RecoverMap, ReplicaReport};
use rdfs_node::policy::{gears, history, members};

use crate::admin;
use crate::failure::hinted;
use crate::progress::settle;
use crate::verbs::node::named;

/// A group that is to go on from one node.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Takeover {
    pub group: GroupId,
    pub heir: NodeId,
    /// Without one, from the heir's own state.
    pub saved: Option<SavedShard>,
    /// The time up to which that state reaches.
    pub as_of: Option<Timestamp>,
}

/// What is left of a cluster.
pub struct Remains {
    /// The newest that is known, with the disks that the nodes have now.
    pub map: ClusterMap,
    lost: Vec<NodeId>,
    replicas: Vec<(NodeId, ReplicaReport)>,
}

pub fn age(time: Option<Timestamp>) -> String {
    let Some(time) = time.map(SystemTime::from) else {
        return "-".into();
    };
    let age = Duration::from_secs(time.elapsed().unwrap_or_default().as_secs());
    format!("{} ago", format_duration(age))
}

impl Remains {
    /// Every node must answer or be named as lost, and none may be both.
    pub async fn survey(router: &Router, lost: &[String]) -> Result<Self> {
        let known = router.map();
        let maps = join_all(
            known
                .present_nodes()
                .map(|node| router.ask_node(node, GetMap)),
        )
        .await;
        for theirs in maps.into_iter().flatten() {
            ensure_same_founding(&known, &theirs)?;
            router.offer_map(theirs);
        }
        let map = router.map();
        let lost = lost.iter().map(|name| Ok(named(&map, name)?.id));
        let mut remains = Self {
            lost: lost.collect::<Result<_>>()?,
            map: (*map).clone(),
            replicas: Vec::new(),
        };
        let ask = async |node| -> Result<_, RouteError> {
            let disk = router.ask_node(node, GetNodeReport).await?.disk;
            Ok((disk, router.ask_node(node, GetReplicas).await?))
        };
        let answers = join_all(map.present_nodes().map(ask)).await;
        let nodes = remains.map.nodes.iter_mut();
        for (node, answer) in nodes
            .filter(|node| node.standing != Standing::Removed)
            .zip(answers)
        {
            let name = &node.name;
            match (answer, remains.lost.contains(&node.id)) {
                (Ok(_) | Err(RouteError::Refused(_)), true) => {
                    bail!("{name} answers, so it is not lost")
                }
                (Err(_), true) => {}
                (Err(error), false) => {
                    return Err(hinted(
                        format_args!("{name} does not answer, and may have newer state: {error}"),
                        "start it, or name it with --lost; if its database is damaged, run `rdfs backup prepare` first",
                    ));
                }
                (Ok((disk, reports)), false) => {
                    ensure!(
                        disk.node() == node.id,
                        "another node than {name} answers at {}",
                        node.address
                    );
                    node.disk = disk;
                    (remains.replicas).extend(reports.into_iter().map(|report| (node.id, report)));
                }
            }
        }
        Ok(remains)
    }

    /// Each with its newest replica, if one is left. Any other group may still commit.
    pub fn dead_groups(&self) -> impl Iterator<Item = (GroupId, Option<&(NodeId, ReplicaReport)>)> {
        let shards = self.map.shards.iter().map(|shard| GroupId::Shard(shard.id));
        shards.chain([GroupId::Map]).filter_map(|group| {
            let replicas = self.replicas.iter().filter(|(_, it)| it.group == group);
            let newest = replicas.max_by_key(|(_, report)| report.end);
            let is_left = |disk: &DiskId| {
                self.map.holder(*disk).is_some() && !self.lost.contains(&disk.node())
            };
            let is_alive = newest.is_some_and(|(_, report)| report.can_elect(is_left));
            (!is_alive).then_some((group, newest))
        })
    }

    /// The map to go on with: top gear, and without the lost nodes.
    pub fn next_map(&self) -> Result<ClusterMap> {
        let mut next = self.map.clone();
        next.version = next.version.saturating_add(RECOVERY_LEAP);
        next.incarnation = (next.incarnation.checked_add(1))
            .context("the cluster has used up its 255 recoveries")?;
        for node in &self.lost {
            members::dismiss(&mut next, *node, Standing::Removed)?;
        }
        (next.gear_limit, next.auto_gear) = (None, false);
        for node in &mut next.nodes {
            gears::set_power(node, Power::Awake, SystemTime::now().into());
        }
        Ok(next)
    }
}

pub fn ensure_same_founding(ours: &ClusterMap, theirs: &ClusterMap) -> Result<()> {
    if ours.founders == theirs.founders {
        return Ok(());
    }
    Err(hinted(
        "the nodes have founded a new cluster, which is another file system",
        "if their disks are not mounted, stop them and mount those; otherwise stop them, and set that one's databases aside with `rdfs backup prepare --discard`",
    ))
}

/// Returns once the cluster has settled.
pub async fn carry_out(router: &Router, mut next: ClusterMap, plan: &[Takeover]) -> Result<()> {
    let map_heir = plan
        .iter()
        .find(|it| it.group == GroupId::Map)
        .map(|it| it.heir);
    if map_heir.is_none() {
        next = admin::answer(router.ask_map(RecoverMap(next.into()))).await?;
    } else {
        // A mount or a missing disk may hold the map of an earlier recovery that no node knows of.
        let least = history::least_after_recovery(SystemTime::now(), RECOVERY_LEAP);
        next.version = next.version.max(least);
    }
    // The map's heir goes first, so that a second try finds the incarnation that this one took.
    let mut nodes: Vec<_> = next.present_nodes().collect();
    nodes.sort_by_key(|node| Some(node.id) != map_heir);
    for node in nodes {
        let own = || plan.iter().filter(|it| it.heir == node.id);
        let order = Recover {
            map: next.clone().into(),
            groups: own()
                .filter(|it| it.saved.is_none())
                .map(|it| it.group)
                .collect(),
            restored: own().filter_map(|it| it.saved).collect(),
        };
        (router.ask_node(node, order).await)
            .with_context(|| format!("{} did not take the order; run this again", node.name))?;
    }
    router.offer_map(next);
    settle(router, None, |_| None).await;
    Ok(())
}
