//! Deals blocks to nodes by their free space and load, more evenly than chance would.

use fastrand::Rng;
use rdfs_common::limits::MAX_BLOCK_BYTES;

use crate::policy::NodeView;

/// A node that holds this much over its share gets half as many blocks.
const HALVING_BYTES: f64 = 4.0 * MAX_BLOCK_BYTES as f64;
/// Reports are a second old, so a stronger pull would send every writer to one node.
const MAX_HALVINGS: f64 = 1.5;
const MAX_CREDIT: f64 = 4.0;

/// By node id, how many blocks each has been due and has not had.
#[derive(Clone, Debug, Default)]
pub struct Rotation(Vec<f64>);

impl Rotation {
    fn credit(&mut self, node: &NodeView) -> &mut f64 {
        let index = usize::from(node.disk.node().0);
        if index >= self.0.len() {
            self.0.resize(index + 1, 0.0);
        }
        &mut self.0[index]
    }

    pub(super) fn draw<'a>(
        &mut self,
        nodes: &[&'a NodeView],
        rng: &mut Rng,
    ) -> Option<&'a NodeView> {
        let size = |node: &NodeView| node.used_bytes as f64 + node.free_bytes as f64;
        let mean_fill = nodes.iter().map(|node| node.used_bytes as f64).sum::<f64>()
            / nodes.iter().map(|node| size(node)).sum::<f64>();
        let weight = |node: &&NodeView| {
            let halvings = (node.used_bytes as f64 - mean_fill * size(node)) / HALVING_BYTES;
            node.free_bytes as f64
                / (1.0 + node.load)
                / halvings.clamp(-MAX_HALVINGS, MAX_HALVINGS).exp2()
        };
        let weights: Vec<f64> = nodes.iter().map(weight).collect();
        let all_weights: f64 = weights.iter().sum();

        let (mut drawn, mut chances) = (*nodes.first()?, 0.0);
        for (node, weight) in nodes.iter().zip(weights) {
            let credit = self.credit(node);
            *credit = (*credit + weight / all_weights).clamp(-MAX_CREDIT, MAX_CREDIT);
            let chance = credit.max(f64::EPSILON);
            chances += chance;
            if rng.f64() * chances < chance {
                drawn = node;
            }
        }
        *self.credit(drawn) -= 1.0;
        Some(drawn)
    }
}
