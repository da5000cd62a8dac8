//! `rdfs simulate deletion`

use std::time::Instant;

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use fastrand::Rng;
use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_COPIES};
use rdfs_common::settings::DeletionPolicy;
use rdfs_node::policy::ClusterView;
use rdfs_node::policy::deletion::{Kept, Plan};
use rdfs_node::policy::repair::Class;
use serde::Serialize;

use super::{MAX_NODES, mean_and_deviation};
use crate::{Globals, output};

const EXAMPLES: &str = "\
The defaults are the HaRD paper's: ten nodes of capacity 4, ten of 2 and two of 12.

Examples:
  rdfs simulate deletion
  rdfs simulate deletion --capacity 8,8,2,2,2,2 --from 5 --to 2 --blocks 1000 --json";

const PAPER_CAPACITIES: &str = "4,4,4,4,4,4,4,4,4,4,2,2,2,2,2,2,2,2,2,2,12,12";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Deletion {
    /// Each node's relative compute power
    #[arg(long, value_delimiter = ',', default_value = PAPER_CAPACITIES, hide_default_value = true)]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    capacity: Vec<u32>,
    /// How many copies a block has before
    #[arg(long, default_value_t = 10, value_parser = value_parser!(u8).range(2..=MAX_COPIES as i64))]
    from: u8,
    /// How many copies it has afterwards
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    to: u8,
    /// The number of blocks in each run
    #[arg(long, value_delimiter = ',', default_value = "512,1024,2048")]
    #[arg(value_parser = value_parser!(u32).range(1..=1_000_000))]
    blocks: Vec<u32>,
    /// The random seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Serialize)]
struct Outcome {
    blocks: u32,
    policy: String,
    /// False for the paper's greedy rule alone. A live cluster refines.
    refined: bool,
    /// Of the blocks left on each node.
    standard_deviation: f64,
    /// Blocks over capacity, on the node where that is highest.
    worst_ratio: f64,
    /// No choice of copies does better than this.
    optimal_ratio: f64,
    planning_seconds: f64,
}

impl Deletion {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let (nodes, from, to) = (self.capacity.len(), self.from, self.to);
        ensure!(
            nodes <= MAX_NODES as usize,
            "{nodes} nodes are too many to simulate; the most is {MAX_NODES}"
        );
        ensure!(
            usize::from(from) <= nodes,
            "{nodes} nodes cannot keep {from} copies"
        );
        ensure!(
            to < from,
            "going from {from} copies to {to} deletes nothing"
        );
        let runs: Vec<Outcome> = self
            .blocks
            .iter()
            .flat_map(|blocks| self.reduce(*blocks))
            .collect();
        if globals.json {
            return output::json(
                &serde_json::json!({ "nodes": nodes, "from": from, "to": to, "runs": runs }),
            );
        }
        output::line(format!("nodes {nodes}, copies {from} down to {to}"))?;
        let rows = runs.into_iter().map(|run| {
            [
                run.blocks.to_string(),
                run.policy + if run.refined { " refined" } else { "" },
                format!("{:.2}", run.standard_deviation),
                format!("{:.2}", run.worst_ratio),
                format!(
                    "+{:.1}%",
                    (run.worst_ratio / run.optimal_ratio - 1.0) * 100.0
                ),
                format!("{:.1} ms", run.planning_seconds * 1000.0),
            ]
        });
        output::table(
            [
                "BLOCKS",
                "POLICY",
                "DEVIATION",
                "WORST RATIO",
                "OVER OPTIMUM",
                "PLANNING",
            ],
            rows,
        )?;
        output::line(
            "DEVIATION: standard deviation of blocks per node. RATIO: a node's blocks divided by its capacity.",
        )
    }

    fn reduce(&self, blocks: u32) -> Vec<Outcome> {
        let (nodes, mut rng) = (self.capacity.len(), Rng::with_seed(self.seed));
        let mut cluster = ClusterView::uniform(nodes as u16, nodes, self.to.into());
        let (mut held, mut classes) = (vec![0; nodes], Vec::new());
        for _ in 0..blocks {
            let holders = rng.choose_multiple(0..nodes, self.from.into());
            holders.iter().for_each(|node| held[*node] += 1);
            classes.push(Class {
                want: Default::default(),
                holders: holders
                    .iter()
                    .map(|node| cluster.nodes[*node].disk)
                    .collect(),
                blocks: 1,
            });
        }
        for ((node, capacity), held) in cluster.nodes.iter_mut().zip(&self.capacity).zip(&held) {
            (node.capacity, node.used_bytes) = (*capacity, held * MAX_BLOCK_BYTES as u64);
        }
        let optimal_ratio = self.least_ratio(&held, u64::from(blocks) * u64::from(self.to));

        let mut outcomes = Vec::new();
        for policy in DeletionPolicy::ALL {
            let start = Instant::now();
            let mut plan = Plan::greedy(
                &cluster,
                &classes,
                policy,
                &Kept::new(),
                usize::MAX,
                &mut rng,
            );
            let mut note = |kept: Kept, refined| {
                let ratios = kept
                    .values()
                    .zip(&self.capacity)
                    .map(|(count, capacity)| *count as f64 / f64::from(*capacity));
                outcomes.push(Outcome {
                    blocks,
                    policy: policy.to_string(),
                    refined,
                    standard_deviation: mean_and_deviation(kept.values().copied()).1,
                    worst_ratio: ratios.fold(0.0, f64::max),
                    optimal_ratio,
                    planning_seconds: start.elapsed().as_secs_f64(),
                });
            };
            note(plan.kept(), false);
            if policy != DeletionPolicy::Hdfs {
                plan.refine();
                note(plan.kept(), true);
            }
        }
        outcomes
    }

    /// The worst ratio if each node could keep any of the copies that it has, whichever blocks
    /// they are of. A plan that reaches it is therefore optimal.
    fn least_ratio(&self, held: &[u64], copies: u64) -> f64 {
        let steps = held
            .iter()
            .zip(&self.capacity)
            .flat_map(|(held, capacity)| {
                (1..=*held).map(|count| count as f64 / f64::from(*capacity))
            });
        *steps
            .collect::<Vec<f64>>()
            .select_nth_unstable_by(copies as usize - 1, f64::total_cmp)
            .1
    }
}
