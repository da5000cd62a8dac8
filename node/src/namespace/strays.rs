//! What a file that its block does not list is worth to that block.

use rdfs_common::ids::{BlockId, DiskId};

use super::StoredBlock;
use crate::policy::ClusterView;
use crate::policy::safety::{COPIES_TAKEN_ON_TRUST, Rule, Safety};
use crate::policy::stripes::Layout;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Worth {
    /// It may go, once the block's files on these disks have been read and found sound.
    Spare {
        read_first: Vec<DiskId>,
    },
    Needed,
    Uncertain,
}

pub fn worth(cluster: &ClusterView, stored: &StoredBlock, file: BlockId, disk: DiskId) -> Worth {
    match stored.layout() {
        Some(layout) => of_fragment(cluster, stored, &layout, file, disk),
        None => of_copy(cluster, stored, disk),
    }
}

fn of_copy(cluster: &ClusterView, stored: &StoredBlock, disk: DiskId) -> Worth {
    let rule = Rule::of(cluster).wanting(stored.want);
    let mut holders = stored.sound_holders();
    let with_stray = [&holders[..], &[disk]].concat();
    if rule.may_drop(&with_stray, &[disk]).is_ok() {
        holders.retain(|holder| cluster.is_up(*holder));
        if holders.len() >= COPIES_TAKEN_ON_TRUST {
            holders.clear();
        }
        Worth::Spare {
            read_first: holders,
        }
    } else if rule.assess(&holders) == Safety::Safe {
        Worth::Uncertain
    } else {
        Worth::Needed
    }
}

/// A stripe lists one file of each fragment, so that one is always read.
fn of_fragment(
    cluster: &ClusterView,
    stored: &StoredBlock,
    layout: &Layout,
    file: BlockId,
    disk: DiskId,
) -> Worth {
    let mut files = stored.files().into_iter();
    let holder = (files.find(|listed| listed.block == file))
        .map(|listed| listed.copy.disk)
        .filter(|disk| layout.sound.contains(disk))
        .and_then(|disk| cluster.holder(disk));
    match holder {
        Some(node) if node.is_up() && layout.assess(cluster) == Safety::Safe => Worth::Spare {
            read_first: vec![node.disk],
        },
        None if stored.file_on(disk).is_none() => Worth::Needed,
        _ => Worth::Uncertain,
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::{BlockCopy, Ino, SessionId, ShardId};
    use rdfs_common::inode::{Block, Codec, Fragment, Location, Stripe};
    use rdfs_common::tier::{Code, Want};

    use super::*;

    const BLOCK: BlockId = BlockId {
        shard: ShardId::ROOT,
        incarnation: 0,
        session: SessionId::SHARD,
        sequence: 1,
    };

    fn stored(location: Location) -> StoredBlock {
        StoredBlock {
            block: Block {
                id: BLOCK,
                length: 1 << 20,
                location,
            },
            owner: Ino(2),
            live_bytes: 1 << 20,
            damaged: Vec::new(),
            owed_to: Vec::new(),
            want: Want::default(),
        }
    }

    fn copies_on(cluster: &ClusterView, count: usize) -> impl Iterator<Item = BlockCopy> {
        cluster.nodes[..count].iter().map(|node| BlockCopy {
            disk: node.disk,
            generation: 0,
        })
    }

    #[test]
    fn fewer_than_three_listed_copies_are_read_before_a_stray_goes() {
        for (copies, to_read) in [(1, 1), (2, 2), (3, 0)] {
            let cluster = ClusterView::uniform(4, 1, copies);
            let mut stored = stored(Location::Copies(copies_on(&cluster, copies).collect()));
            let read_first = copies_on(&cluster, to_read).map(|it| it.disk).collect();
            let stray = cluster.nodes[3].disk;
            assert_eq!(
                worth(&cluster, &stored, BLOCK, stray),
                Worth::Spare { read_first }
            );
            stored.damaged.push(cluster.nodes[0].disk);
            assert_eq!(worth(&cluster, &stored, BLOCK, stray), Worth::Needed);
        }
    }

    #[test]
    fn the_listed_file_of_a_fragment_is_read_before_its_stray_goes() {
        let cluster = ClusterView::uniform(5, 1, 3);
        let fragments = copies_on(&cluster, 4).map(|copy| Fragment { copy, digest: 0 });
        let mut stored = stored(Location::Coded(Stripe {
            codec: Codec::Galois8,
            code: Code { data: 2, parity: 2 },
            fragments: fragments.collect(),
        }));
        let (file, listed, stray) = (
            BLOCK.fragment(1),
            cluster.nodes[1].disk,
            cluster.nodes[4].disk,
        );
        let read_first = vec![listed];
        assert_eq!(
            worth(&cluster, &stored, file, stray),
            Worth::Spare { read_first }
        );
        stored.damaged.push(listed);
        assert_eq!(worth(&cluster, &stored, file, stray), Worth::Needed);
    }
}
