//! `rdfs gear recover`

use std::collections::BTreeMap;
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use futures_util::future::join_all;
use rdfs_common::ids::{GroupId, NodeId};
use rdfs_common::inode::Timestamp;
use rdfs_common::map::{ClusterMap, Power, RECOVERY_LEAP, Standing};
use rdfs_common::router::{RouteError, Router};
use rdfs_common::units::format_duration;
use rdfs_common::wire::{self, GetMap, GetReplicas, RecoverMap};
use rdfs_node::policy::{gears, members};

use crate::failure::hinted;
use crate::progress::settle;
use crate::verbs::node::named;
use crate::{Globals, admin, output};

const EXAMPLES: &str = "\
Start every node that survives first. All that was written after they last heard from the lost
nodes is given up. Nothing is deleted afterwards until `rdfs fsck` has been run.

Example:
  rdfs gear recover --lost n1,n2,n3";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Recover {
    /// The nodes that will never return
    #[arg(long, value_name = "NODE,...", value_delimiter = ',', required = true)]
    lost: Vec<String>,
}

/// For each group to recover, the survivor with its newest log, and the time of that log's end.
type Plan = BTreeMap<GroupId, (NodeId, Option<Timestamp>)>;

fn age(changed: Option<Timestamp>) -> String {
    let Some(changed) = changed.map(SystemTime::from) else {
        return "-".into();
    };
    let age = Duration::from_secs(changed.elapsed().unwrap_or_default().as_secs());
    format!("{} ago", format_duration(age))
}

impl Recover {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let known = router.map();
        let maps = join_all(
            known
                .present_nodes()
                .map(|node| router.ask_node(node, GetMap)),
        )
        .await;
        maps.into_iter()
            .flatten()
            .for_each(|map| router.offer_map(map));
        let map = router.map();
        let lost: Vec<NodeId> = self
            .lost
            .iter()
            .map(|name| Ok(named(&map, name)?.id))
            .collect::<Result<_>>()?;
        let plan = make_plan(router, &map, &lost).await?;

        let name = |node: NodeId| {
            map.node(node)
                .map(|node| node.name.clone())
                .unwrap_or_default()
        };
        let rows = plan
            .iter()
            .map(|(group, (node, changed))| [group.to_string(), name(*node), age(*changed)]);
        output::table(["RECOVERS", "FROM", "LAST CHANGE THAT IT KNOWS"], rows)?;
        output::insist(
            &format!(
                "Everything newer is lost, and {} can never return.",
                self.lost.join(", ")
            ),
            globals.yes,
        )?;

        ensure!(
            make_plan(router, &map, &lost).await? == plan,
            "the cluster has changed meanwhile: run this again"
        );
        let mut next = (*map).clone();
        next.version += RECOVERY_LEAP;
        lost.iter()
            .try_for_each(|node| members::dismiss(&mut next, *node, Standing::Removed))?;
        (next.gear_limit, next.auto_gear) = (None, false);
        next.nodes
            .iter_mut()
            .for_each(|node| gears::set_power(node, Power::Awake, SystemTime::now().into()));
        if !plan.contains_key(&GroupId::Map) {
            next = admin::answer(router.ask_map(RecoverMap(next))).await?;
        }
        for node in next.present_nodes() {
            let groups = plan
                .iter()
                .filter(|(_, (heir, _))| *heir == node.id)
                .map(|(group, _)| *group);
            let order = wire::Recover {
                map: next.clone(),
                groups: groups.collect(),
            };
            router
                .ask_node(node, order)
                .await
                .with_context(|| format!("{} did not take the order; run this again", node.name))?;
        }
        router.offer_map(next);
        settle(router, None, |_| None).await;
        output::line(
            "recovered; run `rdfs fsck` to see what is missing, and to let deletion resume",
        )
    }
}

/// Only a group that can never again have a majority is taken over: any other may still commit.
async fn make_plan(router: &Router, map: &ClusterMap, lost: &[NodeId]) -> Result<Plan> {
    let answers = join_all(
        map.present_nodes()
            .map(|node| router.ask_node(node, GetReplicas)),
    )
    .await;
    let mut replicas = Vec::new();
    for (node, answer) in map.present_nodes().zip(answers) {
        match (answer, lost.contains(&node.id)) {
            (Ok(_) | Err(RouteError::Refused(_)), true) => {
                bail!("{} answers, so it is not lost", node.name)
            }
            (Err(_), true) => {}
            (Err(error), false) => {
                let message = format!(
                    "{} does not answer, and may have newer state: {error}",
                    node.name
                );
                return Err(hinted(message, "start it, or name it with --lost"));
            }
            (Ok(reports), false) => {
                replicas.extend(reports.into_iter().map(|report| (node.id, report)))
            }
        }
    }
    let mut plan = Plan::new();
    for group in map
        .shards
        .iter()
        .map(|shard| GroupId::Shard(shard.id))
        .chain([GroupId::Map])
    {
        let newest = replicas
            .iter()
            .filter(|(_, report)| report.group == group)
            .max_by_key(|(_, report)| report.end);
        let (node, report) =
            newest.with_context(|| format!("no survivor has any state of {group}"))?;
        let survivors = report
            .voters
            .iter()
            .filter(|disk| map.holder(**disk).is_some() && !lost.contains(&disk.node()));
        if survivors.count() <= report.voters.len() / 2 {
            plan.insert(group, (*node, report.changed));
        }
    }
    ensure!(
        !plan.is_empty(),
        "every group keeps a majority, so there is nothing to recover: use `rdfs node remove`"
    );
    Ok(plan)
}
