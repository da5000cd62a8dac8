//! The nodes in a random circle. Nodes are indices into the cluster's nodes.

use fastrand::Rng;

use crate::policy::ClusterView;

pub struct Ring {
    /// The nodes that can receive, in order.
    receivers: Vec<usize>,
    successors: Vec<Option<usize>>,
}

impl Ring {
    pub fn shuffled(cluster: &ClusterView, rng: &mut Rng) -> Self {
        let (mut receivers, others): (Vec<usize>, Vec<usize>) =
            (0..cluster.nodes.len()).partition(|node| cluster.nodes[*node].can_receive());
        rng.shuffle(&mut receivers);
        let mut successors = vec![None; cluster.nodes.len()];
        // A node that can only send, such as a draining one, shares another's successor.
        let senders = receivers.iter().chain(&others);
        for (sender, receiver) in senders.zip(receivers.iter().cycle().skip(1)) {
            successors[*sender] = Some(*receiver);
        }
        Self {
            receivers,
            successors,
        }
    }

    pub fn receivers(&self) -> &[usize] {
        &self.receivers
    }

    pub fn successor(&self, node: usize) -> Option<usize> {
        self.successors[node]
    }

    pub fn links(&self, from: usize, to: usize) -> bool {
        self.successor(from) == Some(to)
    }

    /// Every receiver once, from a random start.
    pub fn walk(&self, rng: &mut Rng) -> impl Iterator<Item = usize> + use<'_> {
        let (before, after) = self
            .receivers
            .split_at(rng.usize(..self.receivers.len().max(1)));
        after.iter().chain(before).copied()
    }
}
