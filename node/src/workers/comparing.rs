//! Scrubs the groups that this node leads, by comparing their replicas, and tells `status` of any
//! that differ.

use rdfs_common::ids::GroupId;
use rdfs_common::wire::Severity;
use rdfs_common::wire::custody::ComparedGroup;

use crate::consensus::Comparison;
use crate::node::Node;
use crate::policy::history::Agreement;
use crate::storage::DatabaseError;

/// Names the problem that a group's replicas differ, and the record that keeps it over a restart.
fn key(group: GroupId) -> String {
    match group {
        GroupId::Map => "undecided map".into(),
        GroupId::Shard(shard) => format!("undecided shard {shard}"),
    }
}

fn show_undecided(node: &Node, group: GroupId) {
    let text = format!(
        "the replicas of {group} differ, and no majority agrees: start any node that is down, and run `rdfs scrub --wait`"
    );
    tracing::error!("{text}");
    (node.watch.problems).set(&key(group), Severity::Degraded, text);
}

/// Shows what was undecided when this node last ran.
pub fn recall_undecided(node: &Node) -> Result<(), DatabaseError> {
    for group in node.database.groups()? {
        if node.database.get_local(&key(group))?.is_some() {
            show_undecided(node, group);
        }
    }
    Ok(())
}

async fn note_undecided(node: &Node, group: GroupId) {
    show_undecided(node, group);
    let storing = (node.database).unblock(move |database| database.put_local(&key(group), &[]));
    storing.await.unwrap_or_else(|error| node.fail(error));
}

async fn forget_undecided(node: &Node, group: GroupId) {
    let key = key(group);
    node.watch.problems.clear(&key);
    let deleting = node
        .database
        .unblock(move |database| match database.get_local(&key)? {
            Some(_) => database.delete_local_unsynced(&key),
            None => Ok(()),
        });
    deleting.await.unwrap_or_else(|error| node.fail(error));
}

/// For an admin, who asks every node. So what this one found as an earlier leader is out of date.
pub async fn compare_afresh(node: &Node, groups: &[GroupId]) -> Vec<ComparedGroup> {
    let leads = |group| node.leader_of(group) == Some(node.disk.node());
    for &group in groups.iter().filter(|group| !leads(**group)) {
        forget_undecided(node, group).await;
    }
    compare_led(node, |group| groups.contains(&group)).await
}

/// A group whose leader changes meanwhile is left out.
pub async fn compare_led(node: &Node, is_wanted: impl Fn(GroupId) -> bool) -> Vec<ComparedGroup> {
    let mut compared = Vec::new();
    for tenure in node.tenures() {
        if is_wanted(tenure.id())
            && let Ok(comparison) = tenure.group.compare().await
        {
            compared.push(report(node, tenure.id(), comparison).await);
        }
    }
    if is_wanted(GroupId::Map)
        && let Ok(group) = node.led_map()
        && let Ok(comparison) = group.compare().await
    {
        compared.push(report(node, GroupId::Map, comparison).await);
    }
    compared
}

async fn report(node: &Node, group: GroupId, comparison: Comparison) -> ComparedGroup {
    let mut report = ComparedGroup {
        group,
        replicas: comparison.compared.len() as u32,
        differing: Vec::new(),
        is_undecided: false,
    };
    match comparison.agreement {
        Agreement::AllBut(wrong) => {
            forget_undecided(node, group).await;
            report
                .differing
                .extend(wrong.iter().map(|disk| disk.node()));
        }
        Agreement::Unknown => {}
        Agreement::Undecided => {
            note_undecided(node, group).await;
            report.is_undecided = true;
        }
    }
    report
}
