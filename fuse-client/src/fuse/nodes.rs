//! The kernel's numbers for what is under `.snapshots`. A live inode's number is its own.
//!
//! A snapshot and an inode do not fit in 64 bits, so the number is a hash of them: the same on every
//! mount, and at every time. It is remembered for as long as the kernel has it.

use std::collections::HashMap;

use fuser::INodeNo;
use rdfs_common::ids::{Ino, SnapshotId};

/// The top bits of every such number. An inode has them only in the last 256 of 4,096 shards.
const MARK: u64 = 0xf << 60;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Node {
    /// The `.snapshots` of a live directory.
    List(Ino),
    Past {
        snapshot: SnapshotId,
        ino: Ino,
        /// For a directory, the live one whose `.snapshots` leads to it. The kernel allows a
        /// directory only one path.
        anchor: Option<Ino>,
    },
}

impl Node {
    /// Part of what users see, so it must not change.
    fn hash(self) -> u64 {
        let fields = match self {
            Self::List(directory) => [0, directory.0, 0],
            Self::Past {
                snapshot,
                ino,
                anchor,
            } => [snapshot.0, ino.0, anchor.map_or(0, |anchor| anchor.0)],
        };
        // The finishing steps of SplitMix64.
        fields.into_iter().fold(0, |hash: u64, field| {
            let mixed = (hash ^ field).wrapping_add(0x9e37_79b9_7f4a_7c15);
            let mixed = (mixed ^ mixed >> 30).wrapping_mul(0xbf58_476d_1ce4_e5b9);
            let mixed = (mixed ^ mixed >> 27).wrapping_mul(0x94d0_49bb_1331_11eb);
            mixed ^ mixed >> 31
        })
    }
}

/// Each with the kernel's count of lookups.
#[derive(Default)]
pub struct Nodes(HashMap<u64, (Node, u64)>);

impl Nodes {
    /// Spares a live inode the lock on the table.
    pub fn may_have(number: INodeNo) -> bool {
        number.0 & MARK == MARK
    }

    pub fn get(&self, number: INodeNo) -> Option<Node> {
        self.0.get(&number.0).map(|(node, _)| *node)
    }

    /// If two have one hash, the later takes the next number that is free.
    pub fn number(&self, node: Node) -> INodeNo {
        let mut number = node.hash() | MARK;
        while self.0.get(&number).is_some_and(|(other, _)| *other != node) {
            number = number.wrapping_add(1) | MARK;
        }
        INodeNo(number)
    }

    /// For a reply that gives the node to the kernel.
    pub fn lend(&mut self, node: Node) -> INodeNo {
        let number = self.number(node);
        self.0.entry(number.0).or_insert((node, 0)).1 += 1;
        number
    }

    pub fn forget(&mut self, number: INodeNo, lookups: u64) {
        match self.0.get_mut(&number.0) {
            Some((_, count)) if *count > lookups => *count -= lookups,
            _ => drop(self.0.remove(&number.0)),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn past(snapshot: u64, ino: u64) -> Node {
        Node::Past {
            snapshot: SnapshotId(snapshot),
            ino: Ino(ino),
            anchor: None,
        }
    }

    #[test]
    fn every_node_has_a_number_of_its_own_until_the_kernel_forgets_it() {
        let mut nodes = Nodes::default();
        let all = Vec::from_iter((1..100).flat_map(|id| (1..100).map(move |ino| past(id, ino))));
        for node in &all {
            let alone = Nodes::default().number(*node);
            assert_eq!([nodes.lend(*node), nodes.lend(*node)], [alone; 2]);
            assert!(Nodes::may_have(alone));
        }
        for node in all {
            let number = nodes.number(node);
            nodes.forget(number, 1);
            assert_eq!(nodes.get(number), Some(node));
            nodes.forget(number, 1);
        }
        assert!(nodes.0.is_empty());
    }

    #[test]
    fn a_number_that_is_taken_is_not_given_to_another() {
        let mut nodes = Nodes::default();
        let taken = nodes.number(past(1, 1));
        nodes.0.insert(taken.0, (past(2, 2), 1));
        let number = nodes.lend(past(1, 1));
        assert_eq!(nodes.get(number), Some(past(1, 1)));
        assert_eq!(nodes.get(taken), Some(past(2, 2)));
    }
}
