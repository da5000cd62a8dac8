//! Scrubs the groups that this node leads, by comparing their replicas, and tells `status` of any
//! that differ.

use rdfs_common::ids::GroupId;
use rdfs_common::wire::Severity;
use rdfs_common::wire::custody::ComparedGroup;

use crate::consensus::Comparison;
use crate::node::Node;
use crate::policy::history::Agreement;

fn key(group: GroupId) -> String {
    format!("replicas of {group}")
}

/// For an admin, who asks every node. So what this one found as an earlier leader is out of date.
pub async fn compare_afresh(node: &Node, groups: &[GroupId]) -> Vec<ComparedGroup> {
    let leads = |group| node.leader_of(group) == Some(node.disk.node());
    for &group in groups.iter().filter(|group| !leads(**group)) {
        node.watch.problems.clear(&key(group));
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
            compared.push(report(node, tenure.id(), comparison));
        }
    }
    if is_wanted(GroupId::Map)
        && let Ok(group) = node.led_map()
        && let Ok(comparison) = group.compare().await
    {
        compared.push(report(node, GroupId::Map, comparison));
    }
    compared
}

fn report(node: &Node, group: GroupId, comparison: Comparison) -> ComparedGroup {
    let mut report = ComparedGroup {
        group,
        replicas: comparison.compared.len() as u32,
        differing: Vec::new(),
        is_undecided: false,
    };
    match comparison.agreement {
        Agreement::AllBut(wrong) => {
            node.watch.problems.clear(&key(group));
            report
                .differing
                .extend(wrong.iter().map(|disk| disk.node()));
        }
        Agreement::Unknown => {}
        Agreement::Undecided => {
            let text = format!(
                "the replicas of {group} differ, and no majority agrees: start any node that is down, and run `rdfs scrub --wait`"
            );
            tracing::error!("{text}");
            (node.watch.problems).set(&key(group), Severity::Degraded, text);
            report.is_undecided = true;
        }
    }
    report
}
