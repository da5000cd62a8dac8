//! Which copies go when blocks have too many: HaRD, and the two policies that it was compared with.

mod refine;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use fastrand::Rng;
use rdfs_common::ids::DiskId;
use rdfs_common::settings::DeletionPolicy;

use super::ClusterView;
use super::repair::Class;
use super::safety::Rule;

/// So many blocks of a class lose their copies on these disks.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reduction {
    pub class: usize,
    pub blocks: u64,
    pub drops: Vec<DiskId>,
}

/// The copies that are left on each disk, of the blocks that were reduced.
pub type Kept = BTreeMap<DiskId, u64>;

/// One block. Nodes are indices into the cluster's.
struct Case<'a> {
    class: usize,
    rule: Rule<'a>,
    kept: Vec<usize>,
    dropped: Vec<usize>,
}

pub struct Plan<'a> {
    cluster: &'a ClusterView,
    policy: DeletionPolicy,
    cases: Vec<Case<'a>>,
    /// By node.
    counts: Vec<u64>,
}

impl Case<'_> {
    /// Whether the block is safe without its copy on `out`, and with the one on `back`.
    fn allows(&self, cluster: &ClusterView, out: usize, back: Option<usize>) -> bool {
        let left = self
            .kept
            .iter()
            .copied()
            .filter(|node| *node != out)
            .chain(back);
        self.rule
            .check_left(left.map(|node| &cluster.nodes[node]))
            .is_ok()
    }
}

impl<'a> Plan<'a> {
    /// The paper's rule, for at most `limit_blocks`. A large tree takes several plans, so each
    /// starts from what the `earlier` ones kept.
    pub fn greedy(
        cluster: &'a ClusterView,
        classes: &[Class],
        policy: DeletionPolicy,
        earlier: &Kept,
        limit_blocks: usize,
        rng: &mut Rng,
    ) -> Self {
        let rule = Rule::of(cluster);
        let mut order: Vec<usize> = (0..classes.len()).collect();
        rng.shuffle(&mut order);
        let cases = order.into_iter().flat_map(|index| {
            let Class {
                want,
                holders,
                blocks,
            } = &classes[index];
            let rule = rule.wanting(*want);
            // Copies that no longer count leave no choice, and the shard drops those by itself.
            let is_due = rule.has_surplus(holders) && rule.stale(holders).is_none();
            (0..if is_due { *blocks } else { 0 }).map(move |_| Case {
                class: index,
                rule,
                kept: holders
                    .iter()
                    .filter_map(|disk| cluster.position(*disk))
                    .collect(),
                dropped: Vec::new(),
            })
        });
        let mut cases: Vec<Case> = cases.take(limit_blocks).collect();
        rng.shuffle(&mut cases);

        let counts = cluster
            .nodes
            .iter()
            .map(|node| earlier.get(&node.disk).copied().unwrap_or(0));
        let mut plan = Self {
            cluster,
            policy,
            cases: Vec::new(),
            counts: counts.collect(),
        };
        cases
            .iter()
            .flat_map(|case| &case.kept)
            .for_each(|node| plan.counts[*node] += 1);
        for case in &mut cases {
            rng.shuffle(&mut case.kept);
            plan.reduce(case);
        }
        Self { cases, ..plan }
    }

    fn reduce(&mut self, case: &mut Case) {
        loop {
            case.kept
                .sort_by(|a, b| self.burden(*b).total_cmp(&self.burden(*a)));
            let Some(first) = case
                .kept
                .iter()
                .position(|node| case.allows(self.cluster, *node, None))
            else {
                return;
            };
            let node = case.kept.remove(first);
            case.dropped.push(node);
            self.counts[node] -= 1;
        }
    }

    /// The copy on the node with the most of this goes first.
    fn burden(&self, node: usize) -> f64 {
        match self.policy {
            DeletionPolicy::Hdfs => self.cluster.nodes[node].fill(),
            DeletionPolicy::Hard | DeletionPolicy::Wbrd => {
                self.counts[node] as f64 / self.capacity(node)
            }
        }
    }

    fn capacity(&self, node: usize) -> f64 {
        match self.policy {
            DeletionPolicy::Hard => self.cluster.nodes[node].capacity.max(1).into(),
            DeletionPolicy::Wbrd | DeletionPolicy::Hdfs => 1.0,
        }
    }

    pub fn kept(&self) -> Kept {
        self.cluster
            .nodes
            .iter()
            .map(|node| node.disk)
            .zip(self.counts.iter().copied())
            .collect()
    }

    pub fn reductions(&self) -> Vec<Reduction> {
        let mut counted: BTreeMap<(usize, Vec<DiskId>), u64> = BTreeMap::new();
        for case in &self.cases {
            let mut drops: Vec<DiskId> = case
                .dropped
                .iter()
                .map(|node| self.cluster.nodes[*node].disk)
                .collect();
            drops.sort_unstable();
            *counted.entry((case.class, drops)).or_default() += 1;
        }
        counted
            .into_iter()
            .map(|((class, drops), blocks)| Reduction {
                class,
                blocks,
                drops,
            })
            .collect()
    }
}
