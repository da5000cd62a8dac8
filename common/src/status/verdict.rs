//! What the figures mean: the health, how much could fail, and the warnings.

use super::facts::Known;
use super::{BlockCounts, Health, NodeState, NodeStatus, ShardStatus, Status};
use crate::map::ClusterMap;
use crate::wire::Severity;

impl Status {
    pub(super) fn judge(&mut self, map: &ClusterMap, known: &Known) {
        let has_grave_problem =
            (known.problems.iter()).any(|(_, problem)| problem.severity == Severity::Degraded);
        let ailing = |node: &NodeStatus| {
            node.state == NodeState::Down || node.failing || node.is_full() || node.rejoining
        };
        self.full = self.refuses_writes(map);
        self.blocks.least_copies = self.least_copies(map, known);
        self.survives_failures = self.count_survivable_failures(map);
        self.health = if self.blocks.lost > 0 || !self.complete {
            Health::Unavailable
        } else if self.blocks.degraded > 0 || self.nodes.iter().any(ailing) || has_grave_problem {
            Health::Degraded
        } else {
            Health::Ok
        };
        self.meaning = match self.health {
            Health::Degraded if self.full => {
                "files can be read and deleted, but writes fail for lack of space"
            }
            Health::Degraded if self.usable_nodes == 0 => {
                "files can be read, but no node can store new blocks"
            }
            Health::Degraded if has_grave_problem => {
                "files can be read and written, but a node reports a problem"
            }
            health => health.meaning(),
        };
        self.warnings = self.warn(map, known);
    }

    fn voters<'a>(&'a self, shard: &'a ShardStatus) -> impl Iterator<Item = &'a NodeStatus> {
        (self.nodes.iter()).filter(|node| shard.real_voters.contains(&node.name) && !node.rejoining)
    }

    /// A block needs room for most of its copies, one of them in the lowest gear. A small file needs
    /// it on most of its shard's voters.
    fn refuses_writes(&self, map: &ClusterMap) -> bool {
        let working = || (self.nodes.iter()).filter(|it| it.state == NodeState::Up && !it.failing);
        let low = || working().filter(|node| node.gear == map.low_gear());
        let is_short = |shard: &ShardStatus| {
            self.voters(shard).filter(|node| node.is_full()).count() > shard.voters.len() / 2
        };
        self.usable_nodes < working().count().min(self.copies / 2 + 1)
            || low().next().is_some() && low().all(NodeStatus::is_full)
            || self.shards.iter().any(is_short)
    }

    fn least_copies(&self, map: &ClusterMap, known: &Known) -> Option<usize> {
        let is_there = |node: &&NodeStatus| node.state != NodeState::Down;
        let mut counts = Vec::new();
        for shard in &self.shards {
            shard.leader.as_ref()?;
            counts.extend(*known.least_copies.get(&shard.id)?);
            if shard.small_file_bytes != Some(0) {
                counts.push(self.voters(shard).filter(is_there).count());
            }
        }
        let of_first_block = (map.wanted_copies()).min(self.nodes.iter().filter(is_there).count());
        Some(counts.into_iter().min().unwrap_or(of_first_block))
    }

    fn count_survivable_failures(&self, map: &ClusterMap) -> usize {
        let spare_votes = self.shards.iter().map(|shard| {
            let up = self.voters(shard).filter(|node| node.answers()).count();
            up.saturating_sub(shard.voters.len() / 2 + 1)
        });
        let (wanted, down) = (map.wanted_copies(), self.down_nodes().count());
        let least_copies = match self.blocks {
            BlockCounts { lost: 1.., .. } => 0,
            BlockCounts {
                least_copies: Some(least),
                ..
            } => least,
            // A block that is short of copies may have had one on each node that is down.
            BlockCounts { degraded: 1.., .. } => wanted.saturating_sub(down.max(1)),
            _ => wanted,
        };
        let copies = least_copies.min(wanted).min(self.usable_nodes);
        spare_votes.fold(copies.saturating_sub(1), usize::min)
    }

    fn warn(&self, map: &ClusterMap, known: &Known) -> Vec<String> {
        let down = (self.down_nodes()).map(|node| format!("{} is down", node.name));
        let silent =
            (self.silent_shards()).map(|shard| format!("shard {} has no leader", shard.id));
        let failing = self.nodes.iter().filter(|node| node.failing);
        let failing = failing.map(|node| format!("{} cannot write to its disk", node.name));
        let full = self.nodes.iter().filter(|node| node.is_full());
        let full = full.map(|node| format!("{} is full", node.name));
        let rejoining = self.nodes.iter().filter(|node| node.rejoining);
        let rejoining =
            rejoining.map(|node| format!("{} has another disk, and has yet to rejoin", node.name));
        let mut warnings: Vec<_> = down
            .chain(rejoining)
            .chain(failing)
            .chain(full)
            .chain(silent)
            .collect();
        if self.shards.iter().any(|shard| shard.unreconciled) {
            warnings.push(
                "the cluster was recovered, and frees no space until `rdfs fsck` finds no problem"
                    .into(),
            );
        }
        let BlockCounts { degraded, lost, .. } = self.blocks;
        if lost > 0 {
            warnings.push(format!(
                "blocks with no sound copy on a node that is up: {lost}"
            ));
        }
        if degraded > 0 {
            warnings.push(format!("blocks with too few copies: {degraded}"));
        }
        if self.blocks.least_copies == Some(1) && map.wanted_copies() > 1 {
            warnings.push("some files have only one copy, and would be lost with its node".into());
        }
        match (self.usable_nodes, self.copies) {
            _ if self.full => {
                warnings.push("the cluster is full: delete files, or add a node".into())
            }
            (usable, copies) if usable < copies => warnings.push(format!(
                "fewer nodes are usable than `copies`: new data gets {usable} of {copies} copies"
            )),
            _ => {}
        }
        warnings.extend(self.undo_warnings());
        warnings.extend(self.backlogs.iter().filter_map(|job| job.warning()));
        for (id, problem) in &known.problems {
            warnings.extend((map.node(*id)).map(|node| format!("{}: {}", node.name, problem.text)));
        }
        let older = known.older.iter().filter_map(|id| map.node(*id));
        let older = Vec::from_iter(older.map(|node| &*node.name)).join(", ");
        if !older.is_empty() {
            warnings.push(format!(
                "small files and files with one copy are not counted until these nodes are upgraded: {older}"
            ));
        }
        warnings
    }
}
