//! Scrubs the groups that this node leads, by comparing their replicas, and tells `status` of any
//! that differ.

use rdfs_common::ids::GroupId;
use rdfs_common::wire::Severity;
use rdfs_common::wire::admin::ComparedGroup;

use super::context::Local;
use crate::consensus::Comparison;
use crate::policy::history::Agreement;
use crate::storage::DatabaseError;

/// Names the problem that a group's replicas differ, and the record that keeps it over a restart.
fn key(group: GroupId) -> String {
    match group {
        GroupId::Map => "undecided map".into(),
        GroupId::Shard(shard) => format!("undecided shard {shard}"),
    }
}

fn show_undecided(local: &Local, group: GroupId) {
    let text = format!(
        "the replicas of {group} differ, and no majority agrees: start any node that is down, and run `rdfs scrub --wait`"
    );
    tracing::error!("{text}");
    local.problems().set(&key(group), Severity::Degraded, text);
}

/// Shows what was undecided when this node last ran.
pub fn recall_undecided(local: &Local) -> Result<(), DatabaseError> {
    for group in local.database().groups()? {
        if local.database().get_local(&key(group))?.is_some() {
            show_undecided(local, group);
        }
    }
    Ok(())
}

async fn note_undecided(local: &Local, group: GroupId) {
    show_undecided(local, group);
    let storing = local
        .database()
        .unblock(move |database| database.put_local(&key(group), &[]));
    storing.await.unwrap_or_else(|error| local.fail(error));
}

async fn forget_undecided(local: &Local, group: GroupId) {
    let key = key(group);
    local.problems().clear(&key);
    let deleting = local
        .database()
        .unblock(move |database| match database.get_local(&key)? {
            Some(_) => database.delete_local_unsynced(&key),
            None => Ok(()),
        });
    deleting.await.unwrap_or_else(|error| local.fail(error));
}

/// For an admin, who asks every node. So what this one found as an earlier leader is out of date.
pub async fn compare_afresh(local: &Local, groups: &[GroupId]) -> Vec<ComparedGroup> {
    let leads = |group| local.replicas().leader_of(group) == Some(local.disk().node());
    for &group in groups.iter().filter(|group| !leads(**group)) {
        forget_undecided(local, group).await;
    }
    compare_led(local, |group| groups.contains(&group)).await
}

/// A group whose leader changes meanwhile is left out.
pub async fn compare_led(local: &Local, is_wanted: impl Fn(GroupId) -> bool) -> Vec<ComparedGroup> {
    let mut compared = Vec::new();
    for group in local.replicas().shards() {
        if is_wanted(group.id())
            && local.replicas().leads(&group)
            && let Ok(comparison) = group.compare().await
        {
            compared.push(report(local, group.id(), comparison).await);
        }
    }
    if is_wanted(GroupId::Map)
        && let Ok(group) = local.replicas().led_map()
        && let Ok(comparison) = group.compare().await
    {
        compared.push(report(local, GroupId::Map, comparison).await);
    }
    compared
}

async fn report(local: &Local, group: GroupId, comparison: Comparison) -> ComparedGroup {
    let mut report = ComparedGroup {
        group,
        replicas: comparison.compared.len() as u32,
        differing: Vec::new(),
        is_undecided: false,
    };
    match comparison.agreement {
        Agreement::AllBut(wrong) => {
            forget_undecided(local, group).await;
            report
                .differing
                .extend(wrong.iter().map(|disk| disk.node()));
        }
        Agreement::Unknown => {}
        Agreement::Undecided => {
            note_undecided(local, group).await;
            report.is_undecided = true;
        }
    }
    report
}
