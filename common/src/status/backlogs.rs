//! What each kind of background job has left, summed over the shards and nodes.

use std::collections::BTreeMap;

use serde::Serialize;

use crate::ids::{NodeId, ShardId};
use crate::map::ClusterMap;
use crate::wire::{JobBacklog, JobReport};

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct BacklogStatus {
    pub job: String,
    #[serde(flatten)]
    pub items: JobBacklog,
    /// The latest, but that of a shard with stuck work comes first.
    pub last_error: Option<LastError>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct LastError {
    pub text: String,
    pub age_seconds: u64,
    pub node: String,
    pub shard: Option<ShardId>,
}

/// One node's report of one job.
pub(super) struct Heard {
    pub node: NodeId,
    pub shard: Option<ShardId>,
    pub report: JobReport,
}

impl BacklogStatus {
    pub fn is_empty(&self) -> bool {
        self.items == JobBacklog::default()
    }

    /// `None` unless some of its work is stuck.
    pub fn warning(&self) -> Option<String> {
        let (job, stuck) = (&self.job, self.items.stuck);
        let cause = (self.last_error.as_ref()).map_or("", |error| &error.text);
        (stuck > 0).then(|| format!("{job} is stuck with {stuck} left: {cause}"))
    }
}

pub(super) fn sum(map: &ClusterMap, heard: &[Heard]) -> Vec<BacklogStatus> {
    let mut heard = Vec::from_iter(heard);
    heard.sort_by_key(|Heard { report, .. }| {
        let age = report.last_error.as_ref().map(|error| error.age_seconds);
        (report.backlog.stuck == 0, age)
    });
    let mut jobs: BTreeMap<&str, BacklogStatus> = BTreeMap::new();
    for Heard {
        node,
        shard,
        report,
    } in heard
    {
        let sum = jobs.entry(&report.name).or_default();
        let (items, more) = (&mut sum.items, report.backlog);
        sum.job.clone_from(&report.name);
        items.pending = items.pending.saturating_add(more.pending);
        items.waiting = items.waiting.saturating_add(more.waiting);
        items.stuck = items.stuck.saturating_add(more.stuck);
        if let Some(error) = &report.last_error {
            sum.last_error.get_or_insert_with(|| LastError {
                text: error.text.clone(),
                age_seconds: error.age_seconds,
                node: (map.node(*node)).map_or_else(|| format!("#{node}"), |it| it.name.clone()),
                shard: *shard,
            });
        }
    }
    jobs.into_values().collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::JobError;

    #[test]
    fn stuck_work_is_explained_by_its_own_error_even_if_another_is_newer() {
        let heard = |shard, backlog, text: &str, age_seconds| Heard {
            node: NodeId(1),
            shard: Some(ShardId(shard)),
            report: JobReport {
                name: "tiering".into(),
                backlog,
                last_error: Some(JobError {
                    text: text.into(),
                    age_seconds,
                }),
            },
        };
        let heard = [
            heard(0, JobBacklog::pending(2), "passing", 1),
            heard(1, JobBacklog::stuck(3), "no room", 9),
        ];
        let sums = sum(&ClusterMap::default(), &heard);
        assert_eq!((sums.len(), sums[0].items.pending), (1, 2));
        assert_eq!(
            sums[0].warning().unwrap(),
            "tiering is stuck with 3 left: no room"
        );
    }
}
