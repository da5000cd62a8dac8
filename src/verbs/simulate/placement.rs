//! `rdfs simulate placement`

use std::time::Duration;

use anyhow::{Result, anyhow, ensure};
use clap::{Args, value_parser};
use fastrand::Rng;
use rdfs_common::ids::NodeId;
use rdfs_common::limits::{MAX_BLOCK_BYTES, MAX_COPIES};
use rdfs_common::settings::PlacementPolicy;
use rdfs_common::units::parse_duration;
use rdfs_node::policy::ClusterView;
use rdfs_node::policy::placement::{Rotation, Wish, place};
use serde::Serialize;

use super::{MAX_NODES, mean_and_deviation};
use crate::{Globals, output};

const EXAMPLES: &str = "\
Each node gets a disk that takes 20 to 60 ms for a block, and a link that takes 20 to 60 ms; one
in ten is four times as slow. Between racks a block takes 10 ms more. Each node writes equally often.

Examples:
  rdfs simulate placement
  rdfs simulate placement --nodes 60 --racks 6 --deadline 90ms --json";

const RACK_CROSSING: Duration = Duration::from_millis(10);

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Placement {
    /// How many nodes there are
    #[arg(long, default_value_t = 2000, value_parser = value_parser!(u16).range(1..=MAX_NODES))]
    nodes: u16,
    /// How many racks they are in
    #[arg(long, default_value_t = 100, value_parser = value_parser!(u16).range(1..=MAX_NODES))]
    racks: u16,
    /// How many blocks are written
    #[arg(long, default_value_t = 20_000, value_parser = value_parser!(u64).range(1..=10_000_000))]
    blocks: u64,
    /// How many copies a block has
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u16).range(1..=MAX_COPIES as i64))]
    copies: u16,
    /// The value of `placement.deadline` to simulate
    #[arg(long, value_parser = parse_duration)]
    deadline: Option<Duration>,
    /// The random seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
}

#[derive(Serialize)]
struct Outcome {
    policy: String,
    /// For a block, the sum of its copies' replication times.
    mean_cost_seconds: f64,
    deadline_misses: u64,
    fill_coefficient_of_variation: f64,
    fullest_over_mean: f64,
}

/// For one block.
struct Speed {
    disk: Duration,
    link: Duration,
}

impl Placement {
    pub fn run(self, globals: &Globals) -> Result<()> {
        let Self {
            nodes,
            racks,
            blocks,
            copies,
            ..
        } = self;
        ensure!(copies <= nodes, "{nodes} nodes cannot keep {copies} copies");
        ensure!(racks <= nodes, "{nodes} nodes cannot fill {racks} racks");
        let mut rng = Rng::with_seed(self.seed);
        let speed = |_| {
            let slowness = if rng.u8(..10) == 0 { 4 } else { 1 };
            let [disk, link] =
                [(); 2].map(|()| Duration::from_micros(rng.u64(20_000..60_000)) * slowness);
            Speed { disk, link }
        };
        let speeds: Vec<Speed> = (0..nodes).map(speed).collect();
        let policies = PlacementPolicy::ALL
            .into_iter()
            .map(|policy| self.write(policy, &speeds, rng.clone()))
            .collect::<Result<Vec<_>>>()?;
        if globals.json {
            return output::json(
                &serde_json::json!({ "nodes": nodes, "racks": racks, "copies": copies, "blocks": blocks, "policies": policies }),
            );
        }
        output::line(format!(
            "nodes {nodes}, racks {racks}, copies {copies}, blocks {blocks}"
        ))?;
        let rows = policies.into_iter().map(|outcome| {
            [
                outcome.policy,
                format!("{:.1} ms", outcome.mean_cost_seconds * 1000.0),
                outcome.deadline_misses.to_string(),
                format!("{:.3}", outcome.fill_coefficient_of_variation),
                format!("{:.2}", outcome.fullest_over_mean),
            ]
        });
        output::table(["POLICY", "COST", "MISSES", "FILL CV", "FULLEST"], rows)?;
        output::line(
            "COST: time to store all copies of a block. MISSES: blocks over the deadline.",
        )?;
        output::line(
            "FILL CV: variation of the nodes' fill. FULLEST: the fullest node divided by the mean.",
        )
    }

    fn write(&self, policy: PlacementPolicy, speeds: &[Speed], mut rng: Rng) -> Result<Outcome> {
        let mut cluster = ClusterView::uniform(self.nodes, self.racks.into(), self.copies.into());
        let index = |node: NodeId| usize::from(node.0 - 1);
        let times = |from: NodeId, to: NodeId| {
            let (sender, receiver) = (&speeds[index(from)], &speeds[index(to)]);
            let crossing = if from.0 % self.racks == to.0 % self.racks {
                Duration::ZERO
            } else {
                RACK_CROSSING
            };
            Some(
                receiver.disk
                    + if from == to {
                        Duration::ZERO
                    } else {
                        sender.link.max(receiver.link) + crossing
                    },
            )
        };
        let (mut cost, mut deadline_misses) = (Duration::ZERO, 0);
        for home in (1..=self.nodes)
            .map(NodeId)
            .cycle()
            .take(self.blocks as usize)
        {
            let wish = Wish {
                policy,
                deadline: self.deadline,
                times: &times,
                ..Wish::new(home, cluster.copies)
            };
            // With so many nodes, each shard places too few blocks for its earlier choices to
            // matter.
            let placed = place(&cluster, &wish, &mut Rotation::default(), &mut rng)
                .map_err(|_| anyhow!("the nodes are full; give fewer --blocks"))?;
            deadline_misses += u64::from(placed.is_late);
            for disk in &placed.disks {
                cost += times(placed.disks[0].node(), disk.node()).unwrap_or_default();
                let node = &mut cluster.nodes[index(disk.node())];
                node.used_bytes += MAX_BLOCK_BYTES as u64;
                node.free_bytes -= MAX_BLOCK_BYTES as u64;
            }
        }
        let fills = cluster.nodes.iter().map(|node| node.used_bytes);
        let (mean, deviation) = mean_and_deviation(fills.clone());
        Ok(Outcome {
            policy: policy.to_string(),
            mean_cost_seconds: cost.as_secs_f64() / self.blocks as f64,
            deadline_misses,
            fill_coefficient_of_variation: deviation / mean,
            fullest_over_mean: fills.max().unwrap_or(0) as f64 / mean,
        })
    }
}
