//! The steps that `recover` and `backup restore` share: ask the nodes, show the plan, send the
//! orders. The decisions are in [`rdfs_node::policy::recovery`].

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::join_all;
use rdfs_common::map::NodeInfo;
use rdfs_common::router::{RouteError, Router};
use rdfs_common::transport::TransportError;
use rdfs_common::wire::admin::archive::Head;
use rdfs_common::wire::{GetMap, GetNodeReport, GetReplicas, NodeReport, RecoverMap, Refusal};
use rdfs_node::policy::recovery::{
    self, Answer, Answers, NodeState, Obstacle, Plan, Source, Survivors,
};
use tokio::time::sleep;

use crate::failure::hinted;
use crate::output::age;
use crate::progress::settle;
use crate::verbs::node::no_such_node;
use crate::{Globals, admin, output};

/// How long the survivors may take to notice that a node has just stopped.
const NOTICE_TIMEOUT: Duration = Duration::from_secs(10);
const START_TIMEOUT: Duration = Duration::from_secs(15);
const RETRY_PAUSE: Duration = Duration::from_millis(300);

pub async fn find_survivors(router: &Router, lost: &[String]) -> Result<Survivors> {
    let start = Instant::now();
    loop {
        let answers = ask_all(router).await?;
        let map = router.map();
        match Survivors::new(&map, &answers, lost) {
            Err(Obstacle::LostNodeIsHeard { .. }) if start.elapsed() < NOTICE_TIMEOUT => {
                sleep(RETRY_PAUSE).await
            }
            Err(Obstacle::UnknownNode(name)) => return Err(no_such_node(&map, &name)),
            outcome => return outcome.map_err(explain),
        }
    }
}

/// A node's answer may bring a newer map, whose new nodes are then asked too.
async fn ask_all(router: &Router) -> Result<Answers> {
    let mut answers = Answers::new();
    loop {
        let map = router.map();
        let unasked = (map.present_nodes()).filter(|node| !answers.contains_key(&node.id));
        let new = join_all(unasked.map(async |node| (node.id, ask(router, node).await))).await;
        if new.is_empty() {
            return Ok(answers);
        }
        answers.extend(new);
        let newest = recovery::newest_map(&map, recovery::maps_in(&answers)).map_err(explain)?;
        router.offer_map(newest.clone());
    }
}

/// Waits for a node that is still opening its replicas.
async fn ask(router: &Router, node: &NodeInfo) -> Answer {
    let (start, mut has_answered) = (Instant::now(), false);
    loop {
        let state = async {
            let report = router.ask_node(node, GetNodeReport).await?;
            has_answered = true;
            read_state(router, node, report).await
        };
        let state = state.await;
        let is_starting = match &state {
            Ok(state) => state.replicas.iter().any(|it| it.electorates.is_empty()),
            Err(error) => matches!(error, RouteError::Refused(Refusal::NotReady)),
        };
        match state {
            _ if is_starting && start.elapsed() < START_TIMEOUT => sleep(RETRY_PAUSE).await,
            Ok(state) => return Answer::State(state.into()),
            Err(error) if has_answered || shows_life(&error) => {
                return Answer::Unusable(error.to_string());
            }
            Err(error) => return Answer::Silence(error.to_string()),
        }
    }
}

async fn read_state(
    router: &Router,
    node: &NodeInfo,
    report: NodeReport,
) -> Result<NodeState, RouteError> {
    Ok(NodeState {
        disk: report.disk,
        hears: report.reachable,
        replicas: router.ask_node(node, GetReplicas).await?,
        // Asked last, so that it lists the shard of every replica.
        map: match router.ask_node(node, GetMap).await {
            Err(RouteError::Refused(Refusal::NotReady)) => None,
            map => Some(map?),
        },
    })
}

/// Whether the error came from a running node of this cluster, whose data may well be intact.
fn shows_life(error: &RouteError) -> bool {
    use TransportError::{Expired, ExpiredServer, Version};
    matches!(
        error,
        RouteError::Refused(_)
            | RouteError::Transport(Version { .. } | Expired(_) | ExpiredServer(_))
    )
}

pub fn explain(obstacle: Obstacle) -> anyhow::Error {
    let hint = match &obstacle {
        Obstacle::OtherFileSystem => {
            "stop the nodes; if their disks are not mounted, mount them; otherwise run `rdfs backup prepare --discard` on each"
        }
        Obstacle::LostNodeAnswers(_) => "leave it out of --lost, or stop it first",
        Obstacle::LostNodeIsHeard { .. } => {
            "run this on a machine that can reach every node, or stop that node first"
        }
        Obstacle::Unanswered { .. } => {
            "start it, or name it with --lost; if its database is damaged, run `rdfs backup prepare` first"
        }
        Obstacle::NothingLost => {
            "use `rdfs node remove` for a node that is gone; a backup cannot undo changes to a live shard"
        }
        Obstacle::NoReplica(_) => "run `rdfs backup restore FILE` instead",
        _ => return obstacle.into(),
    };
    hinted(obstacle, hint)
}

/// `backup` is given for a restore.
pub fn show(plan: &Plan, backup: Option<Backup>) -> Result<()> {
    let name = |node| (plan.map.node(node)).map_or_else(String::new, |node| node.name.clone());
    let taken = backup.map(|backup| backup.head.taken);
    let rows = plan.takeovers.iter().map(|it| {
        let (source, as_of) = match it.source {
            Source::Replica { last_change } => {
                (format!("the replica on {}", name(it.node)), last_change)
            }
            Source::NewestMap if backup.is_none_or(|backup| !backup.has_newest_map) => {
                ("the nodes' newest copy".into(), None)
            }
            Source::NewestMap | Source::Backup(_) => ("the backup".into(), taken),
            Source::Empty(_) => ("nothing: it was made after the backup".into(), None),
        };
        [it.group.to_string(), name(it.node), source, age(as_of)]
    });
    output::table(["RESTARTS", "ON", "FROM", "AS OF"], rows)?;
    for node in plan.replaced_disks.iter().map(|node| name(*node)) {
        output::warn(format!(
            "{node} has a new database, and its old one may have had later changes; if its disk is only unmounted, mount it and restart {node} instead"
        ));
    }
    Ok(())
}

#[derive(Clone, Copy)]
pub struct Backup<'a> {
    pub head: &'a Head,
    /// No node has a newer cluster map.
    pub has_newest_map: bool,
}

pub fn confirm(risk: &str, lost: &[String], globals: &Globals) -> Result<()> {
    let risk = match lost {
        [] => format!("{risk}."),
        _ => format!("{risk}, and {} can never return.", lost.join(", ")),
    };
    output::insist(&risk, globals.yes)
}

/// `plan` was made after the operator agreed to `shown`. Returns once no work is pending.
pub async fn carry_out(router: &Router, shown: &Plan, mut plan: Plan) -> Result<()> {
    ensure!(
        plan.takeovers == shown.takeovers,
        "the cluster has changed since the plan was shown, so nothing was done: run this again"
    );
    if plan.map_node().is_none() {
        plan.map = admin::answer(router.ask_map(RecoverMap(plan.map.into()))).await?;
    }
    for (node, order) in plan.orders() {
        (router.ask_node(node, order).await)
            .with_context(|| format!("{} did not accept the plan; run this again", node.name))?;
    }
    router.offer_map(plan.map);
    settle(router, None, |_| None).await;
    Ok(())
}
