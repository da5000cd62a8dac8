//! `rdfs simulate repair`

use std::collections::{BTreeMap, HashSet};
use std::time::Instant;

use anyhow::Result;
use clap::{Args, value_parser};
use fastrand::Rng;
use rdfs_common::ids::DiskId;
use rdfs_common::limits::MAX_COPIES;
use rdfs_common::settings::RepairPolicy;
use rdfs_node::policy::repair::{Class, Transfer, plan_repair};
use rdfs_node::policy::{ClusterView, Liveness};
use serde::Serialize;

use super::MAX_NODES;
use crate::failure::hinted;
use crate::{Globals, output};

/// Planning takes a few hundred bytes of memory a block.
const MAX_BLOCKS: u64 = 5_000_000;

const EXAMPLES: &str = "\
Examples:
  rdfs simulate repair
  rdfs simulate repair --nodes 32 --racks 4 --json
  rdfs simulate repair --nodes 1000 --blocks 1000000 --policy optimal --seeds 1";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Repair {
    /// How many nodes there are before one is lost
    #[arg(long, default_value_t = 6, value_parser = value_parser!(u16).range(3..=MAX_NODES))]
    nodes: u16,
    /// How many racks they are in
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=MAX_NODES))]
    racks: u16,
    /// How many blocks the lost node held
    #[arg(long, conflicts_with = "blocks_per_node")]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_BLOCKS))]
    blocks: Option<u64>,
    /// Instead of --blocks: how many blocks it held per surviving node
    #[arg(long, value_name = "BLOCKS", default_value_t = 80)]
    #[arg(value_parser = value_parser!(u64).range(1..=MAX_BLOCKS))]
    blocks_per_node: u64,
    /// How many copies a block has
    #[arg(long, default_value_t = 3)]
    #[arg(value_parser = value_parser!(u16).range(2..=MAX_COPIES as i64))]
    copies: u16,
    /// Simulate only this policy: ring, optimal or random
    #[arg(long)]
    policy: Option<RepairPolicy>,
    /// How many runs to average
    #[arg(long, default_value_t = 30, value_parser = value_parser!(u32).range(1..=100_000))]
    seeds: u32,
}

#[derive(Serialize)]
struct Report {
    nodes: u16,
    racks: u16,
    copies: u16,
    blocks: u64,
    seeds: u32,
    policies: Vec<Outcome>,
}

/// Means over the seeds.
#[derive(Default, Serialize)]
struct Outcome {
    policy: String,
    received: Balance,
    sent: Balance,
    /// To how many others a node sends. On a pure ring it is 1.
    peers_per_node: f64,
    planning_seconds: f64,
}

/// Of the blocks moved by each node that is left.
#[derive(Default, Serialize)]
struct Balance {
    coefficient_of_variation: f64,
    busiest_over_mean: f64,
}

impl Repair {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let report = self.simulate()?;
        if globals.json {
            output::json(&report)
        } else {
            print(&report)
        }
    }

    fn simulate(&self) -> Result<Report> {
        let blocks = self.lost_blocks()?;
        let mut cluster = ClusterView::uniform(self.nodes, self.racks.into(), self.copies.into());
        for node in &mut cluster.nodes {
            node.free_bytes = u64::MAX;
        }
        cluster.nodes[0].liveness = Liveness::Overdue;
        let mut outcomes: Vec<_> = (RepairPolicy::ALL.into_iter())
            .filter(|policy| self.policy.is_none_or(|only| only == *policy))
            .map(|policy| (policy, Outcome::of(policy)))
            .collect();
        let weight = f64::from(self.seeds).recip();
        for seed in 0..self.seeds {
            let mut rng = Rng::with_seed(seed.into());
            let classes = held_by_first(&cluster, self.racks.into(), blocks, &mut rng);
            for (policy, outcome) in &mut outcomes {
                // Every policy gets the same ring, whichever others are run.
                let (mut rng, start) = (rng.clone(), Instant::now());
                let plan = plan_repair(&cluster, &classes, *policy, u64::MAX, &mut rng);
                outcome.planning_seconds += start.elapsed().as_secs_f64() * weight;
                outcome.add(&cluster, &plan, weight);
            }
        }
        Ok(Report {
            nodes: self.nodes,
            racks: self.racks,
            copies: self.copies,
            blocks,
            seeds: self.seeds,
            policies: outcomes.into_iter().map(|(_, outcome)| outcome).collect(),
        })
    }

    /// Fails if the flags do not fit together.
    fn lost_blocks(&self) -> Result<u64> {
        let (nodes, racks, copies) = (self.nodes, self.racks, self.copies);
        let blocks = (self.blocks).unwrap_or(self.blocks_per_node * u64::from(nodes - 1));
        if nodes <= copies {
            Err(hinted(
                format_args!("{nodes} nodes cannot lose one and still keep {copies} copies"),
                format_args!("give --nodes {} or more", copies + 1),
            ))
        } else if racks > nodes {
            Err(hinted(
                format_args!("{nodes} nodes cannot fill {racks} racks"),
                format_args!("give --racks {nodes} or fewer"),
            ))
        } else if blocks > MAX_BLOCKS {
            Err(hinted(
                format_args!("{blocks} blocks are too many to simulate; the most is {MAX_BLOCKS}"),
                "give fewer --nodes or --blocks-per-node",
            ))
        } else {
            Ok(blocks)
        }
    }
}

fn held_by_first(cluster: &ClusterView, racks: usize, blocks: u64, rng: &mut Rng) -> Vec<Class> {
    let mut counts: BTreeMap<Vec<DiskId>, u64> = BTreeMap::new();
    for _ in 0..blocks {
        // Were the lost copy always placed first, it would too often be alone in its rack.
        let position = rng.usize(..cluster.copies);
        let mut holders = loop {
            if let Some(holders) = draw_holders(cluster, racks, position, rng) {
                break holders;
            }
        };
        holders.sort_unstable();
        *counts.entry(holders).or_default() += 1;
    }
    let class = |(holders, blocks)| Class {
        want: Default::default(),
        holders,
        blocks,
    };
    counts.into_iter().map(class).collect()
}

/// Spreads copies over racks as placement does on equal nodes. Placement itself weighs every node
/// for every copy, which for a million blocks would take far longer than what is being measured.
///
/// `None` if this draw could not have chosen the first node for the copy at `position`.
fn draw_holders(
    cluster: &ClusterView,
    racks: usize,
    position: usize,
    rng: &mut Rng,
) -> Option<Vec<DiskId>> {
    let mut holders = Vec::with_capacity(cluster.copies);
    while holders.len() < cluster.copies {
        let is_first_nodes_copy = holders.len() == position;
        let index = rng.usize(
            ..if is_first_nodes_copy {
                1
            } else {
                cluster.nodes.len()
            },
        );
        let node = &cluster.nodes[index];
        let is_due = cluster.in_rack(&holders, node.rack) <= holders.len() / racks
            && !holders.contains(&node.disk);
        if index == 0 && is_due != is_first_nodes_copy {
            return None;
        }
        if is_due {
            holders.push(node.disk);
        }
    }
    Some(holders)
}

impl Outcome {
    fn of(policy: RepairPolicy) -> Self {
        Self {
            policy: policy.to_string(),
            ..Self::default()
        }
    }

    fn add(&mut self, cluster: &ClusterView, plan: &[Transfer], weight: f64) {
        let left = cluster.nodes.iter().filter(|node| node.is_up());
        let mut sent: BTreeMap<DiskId, u64> = left.map(|node| (node.disk, 0)).collect();
        let (mut received, mut pairs) = (sent.clone(), HashSet::new());
        for transfer in plan {
            *sent.entry(transfer.from).or_default() += transfer.blocks;
            *received.entry(transfer.to).or_default() += transfer.blocks;
            pairs.insert((transfer.from, transfer.to));
        }
        self.sent.add(&sent, weight);
        self.received.add(&received, weight);
        self.peers_per_node += pairs.len() as f64 / sent.len() as f64 * weight;
    }
}

impl Balance {
    fn add(&mut self, moved: &BTreeMap<DiskId, u64>, weight: f64) {
        let (mean, deviation) = super::mean_and_deviation(moved.values().copied());
        self.coefficient_of_variation += deviation / mean * weight;
        self.busiest_over_mean += moved.values().copied().max().unwrap_or(0) as f64 / mean * weight;
    }

    fn cells(&self) -> [String; 2] {
        [
            format!("{:.4}", self.coefficient_of_variation),
            format!("+{:.1}%", (self.busiest_over_mean - 1.0).max(0.0) * 100.0),
        ]
    }
}

fn print(report: &Report) -> Result<()> {
    let Report {
        nodes,
        racks,
        copies,
        blocks,
        seeds,
        policies,
    } = report;
    output::line(format!(
        "nodes {nodes}, racks {racks}, copies {copies}, blocks lost {blocks}, seeds {seeds}"
    ))?;
    let rows = policies.iter().map(|outcome| {
        let ([received, receiver], [sent, sender]) =
            (outcome.received.cells(), outcome.sent.cells());
        [
            outcome.policy.clone(),
            received,
            receiver,
            sent,
            sender,
            format!("{:.1}", outcome.peers_per_node),
            format!("{:.2} ms", outcome.planning_seconds * 1000.0),
        ]
    });
    let headings = [
        "POLICY",
        "CV RECEIVED",
        "BUSIEST",
        "CV SENT",
        "BUSIEST",
        "PEERS",
        "PLANNING",
    ];
    output::table(headings, rows)?;
    output::line(
        "CV: the coefficient of variation of blocks per node. BUSIEST: how far the busiest is above the mean.",
    )?;
    output::line("PEERS: how many other nodes each node sends to.")
}

#[cfg(test)]
mod tests {
    use clap::Parser;

    use super::*;

    #[derive(Parser)]
    struct Flags {
        #[command(flatten)]
        repair: Repair,
    }

    fn simulate(flags: &str) -> Result<Report> {
        let words = ["repair"].into_iter().chain(flags.split_whitespace());
        Flags::try_parse_from(words)?.repair.simulate()
    }

    #[test]
    fn the_ring_is_ten_times_as_even_as_random() {
        for flags in ["--nodes 6", "--nodes 32"] {
            let policies = simulate(flags).unwrap().policies;
            let [ring, optimal, random] =
                [0, 1, 2].map(|index| policies[index].received.coefficient_of_variation);
            assert!(optimal <= ring && ring <= 0.012, "{optimal} {ring}");
            assert!((0.07..0.13).contains(&random), "{random}");
        }
    }

    #[test]
    fn with_two_racks_a_third_of_the_lost_copies_were_alone_in_theirs() {
        let cluster = ClusterView::uniform(6, 2, 3);
        let classes = held_by_first(&cluster, 2, 3000, &mut Rng::with_seed(0));
        let alone = (classes.iter()).filter(|class| cluster.in_rack(&class.holders, 0) == 1);
        assert!((900..1100).contains(&alone.map(|class| class.blocks).sum::<u64>()));
    }

    #[test]
    fn every_small_shape_can_be_simulated() {
        for nodes in 3..=8 {
            for (racks, copies) in (1..=nodes).flat_map(|r| (2..nodes).map(move |c| (r, c))) {
                let flags = format!("--nodes {nodes} --racks {racks} --copies {copies} --seeds 1");
                for outcome in simulate(&flags).unwrap().policies {
                    assert!(outcome.received.busiest_over_mean >= 1.0, "{flags}");
                }
            }
        }
    }

    #[test]
    fn flags_that_do_not_fit_together_are_refused() {
        for (flags, reason) in [
            ("--nodes 3", "cannot lose one"),
            ("--racks 7", "cannot fill 7 racks"),
            ("--nodes 9000 --blocks-per-node 9000", "too many"),
            ("--blocks 5 --blocks-per-node 5", "cannot be used with"),
            ("--seeds 0", "0 is not in"),
        ] {
            let error = simulate(flags).err().unwrap().to_string();
            assert!(error.contains(reason), "{flags}: {error}");
        }
    }
}
