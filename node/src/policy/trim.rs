//! Which of a block's listed copies may be dropped, and what must be read first.

use rdfs_common::ids::DiskId;

use super::ClusterView;
use super::safety::{COPIES_TAKEN_ON_TRUST, DropPermit, Rule};
use crate::namespace::{Cut, StoredBlock};

/// A block as the safety rule saw it, with the rule's permit to drop some copies.
pub struct Permitted {
    stored: StoredBlock,
    permit: DropPermit,
}

impl Permitted {
    /// `None` unless the sound copies that would remain are safe by themselves.
    pub fn ask(rule: Rule, stored: StoredBlock, drops: &[DiskId]) -> Option<Self> {
        let mut listed = stored.sound_holders();
        listed.extend(drops.iter().filter(|disk| stored.damaged.contains(disk)));
        let permit = rule.wanting(stored.want).may_drop(&listed, drops).ok()?;
        Some(Self { stored, permit })
    }

    pub fn stored(&self) -> &StoredBlock {
        &self.stored
    }

    /// It applies only if the block is still as it was when the permit was given.
    pub fn cut(&self) -> Cut {
        Cut {
            block: self.stored.block.id,
            want: self.stored.want,
            holders: self.stored.sound_holders(),
            drops: self.permit.disks().to_vec(),
        }
    }

    /// The remaining copies, if they must be read before the cut: when they are few, or when a
    /// recovery has left the list in doubt. Forgetting a disk that is gone needs no reading.
    pub fn read_first(&self, cluster: &ClusterView, unreconciled: bool) -> Option<Vec<DiskId>> {
        let (mut left, drops) = (self.stored.sound_holders(), self.permit.disks());
        left.retain(|disk| !drops.contains(disk) && cluster.is_up(*disk));
        let deletes_a_file = drops.iter().any(|disk| cluster.holder(*disk).is_some());
        (deletes_a_file && (left.len() < COPIES_TAKEN_ON_TRUST || unreconciled)).then_some(left)
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::inode::Location;

    use super::*;
    use crate::policy::Liveness;
    use crate::policy::samples::{copies_on, stored};

    /// A block on every node of a cluster that wants one copy fewer.
    fn one_too_many(copies: usize) -> (ClusterView, StoredBlock, Vec<DiskId>) {
        let cluster = ClusterView::uniform(copies as u16 + 1, 1, copies);
        let block = stored(Location::Copies(copies_on(&cluster, copies + 1).collect()));
        let disks = block.sound_holders();
        (cluster, block, disks)
    }

    #[test]
    fn no_copy_goes_on_the_strength_of_a_damaged_one_or_of_a_node_that_is_down() {
        let (mut cluster, mut block, disks) = one_too_many(2);
        let may_drop = |cluster: &ClusterView, block: &StoredBlock, index: usize| {
            Permitted::ask(Rule::of(cluster), block.clone(), &[disks[index]]).is_some()
        };
        assert!(may_drop(&cluster, &block, 0));
        block.damaged.push(disks[1]);
        assert!(!may_drop(&cluster, &block, 0) && may_drop(&cluster, &block, 1));
        cluster.nodes[2].liveness = Liveness::Down;
        assert!(!may_drop(&cluster, &block, 1));
    }

    #[test]
    fn the_remaining_copies_are_read_when_they_are_few_or_in_doubt() {
        for (copies, unreconciled, is_read) in
            [(2, false, true), (3, false, false), (3, true, true)]
        {
            let (mut cluster, block, disks) = one_too_many(copies);
            let permitted = Permitted::ask(Rule::of(&cluster), block, &disks[..1]).unwrap();
            let expected = is_read.then(|| disks[1..].to_vec());
            assert_eq!(permitted.read_first(&cluster, unreconciled), expected);
            cluster.nodes.remove(0);
            assert_eq!(permitted.read_first(&cluster, unreconciled), None);
        }
    }
}
