//! Coded blocks: which code to use, where the fragments go, and how a stripe is mended.
//!
//! The safety rule reads for a stripe as it does for copies. Every fragment is there, on a node
//! of its own. The loss of one rack leaves enough. The lowest gear alone holds enough.

mod code;

#[cfg(test)]
mod tests;

use fastrand::Rng;
use rdfs_common::ids::DiskId;
use rdfs_common::tier::{Code, Coding, Want};

pub use self::code::{NoCode, choose_code, saves_space};

use super::safety::{Rule, Safety};
use super::{ClusterView, NodeView};
pub use crate::namespace::{Layout, StripeClass};

/// A shard uses about this many sets of nodes. So its counts stay short, and few of the possible
/// groups of failures lose anything.
const LAYOUTS_PER_SHARD: u64 = 32;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Mend {
    /// The fragment of each first disk is made again on the second, which may be the same.
    Rebuild(Vec<(DiskId, DiskId)>),
    /// This code no longer serves: the block must be written anew.
    Recode {
        /// It is weaker now than copies would be, so even those will do.
        is_urgent: bool,
    },
}

/// The nodes for one stripe, the lowest gear's first.
struct Picked<'a> {
    nodes: Vec<&'a NodeView>,
    covering: usize,
    rack_limit: usize,
}

impl<'a> Picked<'a> {
    /// The best that these nodes allow, using the earliest of them that do.
    fn best(order: &[&'a NodeView], code: Code, low_gear: u8) -> Self {
        let unlimited = Self::within(order, code, low_gear, code.fragments());
        let mut limited = (code.parity.into()..code.fragments())
            .map(|limit| Self::within(order, code, low_gear, limit));
        let as_good = limited.find(|it| {
            (it.nodes.len(), it.covering) == (unlimited.nodes.len(), unlimited.covering)
        });
        as_good.unwrap_or(unlimited)
    }

    /// A limit for each rack is a matroid, so taking nodes greedily finds as many as there can be.
    fn within(order: &[&'a NodeView], code: Code, low_gear: u8, rack_limit: usize) -> Self {
        let mut picked = Self {
            nodes: Vec::new(),
            covering: 0,
            rack_limit,
        };
        picked.fill(
            order.iter().copied().filter(|node| node.gear == low_gear),
            code.data.into(),
        );
        picked.covering = picked.nodes.len();
        picked.fill(order.iter().copied(), code.fragments());
        picked
    }

    fn fill(&mut self, order: impl Iterator<Item = &'a NodeView>, count: usize) {
        for node in order {
            if self.nodes.len() == count {
                return;
            }
            let crowding = self
                .nodes
                .iter()
                .filter(|other| other.rack == node.rack)
                .count();
            if crowding < self.rack_limit && !self.has(node.disk) {
                self.nodes.push(node);
            }
        }
    }

    fn among_members(cluster: &'a ClusterView, code: Code) -> Self {
        Self::best(&Vec::from_iter(cluster.members()), code, cluster.low_gear())
    }

    fn has(&self, disk: DiskId) -> bool {
        self.nodes.iter().any(|node| node.disk == disk)
    }

    fn is_whole(&self, code: Code) -> bool {
        (self.nodes.len(), self.covering) == (code.fragments(), code.data.into())
    }

    /// Whole, and spread over the racks as the code needs, or else as well as the cluster allows.
    fn is_safe(&self, cluster: &'a ClusterView, code: Code) -> bool {
        self.is_whole(code)
            && (self.rack_limit == code.parity.into()
                || self.rack_limit <= Self::among_members(cluster, code).rack_limit)
    }
}

/// The nodes that can take a fragment, drawn by free space. One seed gives much the same order
/// for as long as their space changes little.
fn receivers(cluster: &ClusterView, seed: u64) -> Vec<&NodeView> {
    let key = |node: &NodeView| {
        let chance = Rng::with_seed(Rng::with_seed(seed).u64(..) ^ node.disk.0).f64();
        -(1.0 - chance).ln() / node.free_bytes as f64
    };
    let mut nodes: Vec<&NodeView> = cluster
        .nodes
        .iter()
        .filter(|node| node.can_receive())
        .collect();
    nodes.sort_by(|a, b| key(a).total_cmp(&key(b)));
    nodes
}

/// Whether the cluster has a code, and the nodes for a new stripe of this shard.
pub fn can_code(cluster: &ClusterView, shard: u16) -> bool {
    choose_code(cluster, cluster.copies)
        .is_ok_and(|code| lay_out(cluster, code, shard, 0).is_some())
}

/// A disk for each fragment of a shard's stripe with this `number`; `None` unless it would be safe.
/// The fragments that hold data go to the lowest gear, so that reads there decode nothing.
pub fn lay_out(cluster: &ClusterView, code: Code, shard: u16, number: u64) -> Option<Vec<DiskId>> {
    let seed =
        u64::from(shard) * LAYOUTS_PER_SHARD + Rng::with_seed(number).u64(..LAYOUTS_PER_SHARD);
    let picked = Picked::best(&receivers(cluster, seed), code, cluster.low_gear());
    picked
        .is_safe(cluster, code)
        .then(|| picked.nodes.iter().map(|node| node.disk).collect())
}

impl Layout {
    pub fn disks(&self) -> impl Iterator<Item = DiskId> {
        self.sound.iter().chain(&self.damaged).copied()
    }

    /// How many sound fragments are on such nodes.
    pub fn count(&self, cluster: &ClusterView, is_such: impl Fn(&NodeView) -> bool) -> usize {
        self.sound
            .iter()
            .filter(|disk| cluster.holder(**disk).is_some_and(&is_such))
            .count()
    }

    /// Whether the sound fragments on such nodes give back the block.
    pub fn suffices(&self, cluster: &ClusterView, is_such: impl Fn(&NodeView) -> bool) -> bool {
        self.count(cluster, is_such) >= self.code.data.into()
    }

    fn counted<'a>(&self, cluster: &'a ClusterView) -> Vec<&'a NodeView> {
        self.sound
            .iter()
            .filter_map(|disk| cluster.holder(*disk))
            .filter(|node| node.keeps())
            .collect()
    }

    pub fn assess(&self, cluster: &ClusterView) -> Safety {
        if !self.suffices(cluster, NodeView::is_up) {
            Safety::Unreachable
        } else if Picked::best(&self.counted(cluster), self.code, cluster.low_gear())
            .is_safe(cluster, self.code)
        {
            Safety::Safe
        } else {
            Safety::Short
        }
    }

    /// What can be done for it now. Stripes with one layout are mended alike, so that the number
    /// of layouts does not grow.
    pub fn mend(&self, cluster: &ClusterView) -> Option<Mend> {
        let (code, safety) = (self.code, self.assess(cluster));
        let copies = Rule::of(cluster)
            .wanting(Want {
                copies: self.copies,
                extra: 0,
            })
            .copies();
        let is_readable = safety != Safety::Unreachable;
        let mut moves = if safety == Safety::Safe {
            Vec::new()
        } else {
            self.moves(cluster)
        };
        moves.retain(|(from, _)| is_readable || self.sound.contains(from) && cluster.is_up(*from));
        if !moves.is_empty() {
            return Some(Mend::Rebuild(moves));
        }

        // An operator's code may survive less than the copies did.
        let losses = if cluster.coding == Coding::Auto {
            copies - 1
        } else {
            (copies - 1).min(code.parity.into())
        };
        let is_urgent = self.counted(cluster).len() < usize::from(code.data) + losses;
        let is_outgrown =
            || code::fits(cluster, code).is_err() && choose_code(cluster, copies) != Ok(code);
        let can_rewrite = is_readable
            && cluster
                .nodes
                .iter()
                .filter(|node| node.can_receive())
                .count()
                >= copies;
        (can_rewrite && (is_urgent || is_outgrown())).then_some(Mend::Recode { is_urgent })
    }

    fn moves(&self, cluster: &ClusterView) -> Vec<(DiskId, DiskId)> {
        let mut order = self.counted(cluster);
        let seed = self
            .disks()
            .fold(0, |seed: u64, disk| seed.rotate_left(7) ^ disk.0);
        let (listed, spare): (Vec<_>, Vec<_>) = receivers(cluster, seed)
            .into_iter()
            .partition(|node| self.disks().any(|disk| disk == node.disk));
        order.extend(
            listed
                .into_iter()
                .filter(|node| self.damaged.contains(&node.disk)),
        );
        order.extend(spare);
        let picked = Picked::best(&order, self.code, cluster.low_gear());

        let in_place = self
            .damaged
            .iter()
            .filter(|disk| picked.has(**disk))
            .map(|disk| (*disk, *disk));
        let leavers = self.disks().filter(|disk| !picked.has(*disk));
        let newcomers = picked
            .nodes
            .iter()
            .map(|node| node.disk)
            .filter(|new| self.disks().all(|disk| disk != *new));
        in_place.chain(leavers.zip(newcomers)).collect()
    }
}
