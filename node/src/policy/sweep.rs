//! What becomes of a stray: a block file on a disk, which its shard does not list.

use std::cmp::Ordering;

use rdfs_common::ids::{BlockId, DiskId, SessionId};

use super::ClusterView;
use super::safety::{COPIES_TAKEN_ON_TRUST, Rule, Safety};
use crate::namespace::{Header, Layout, StoredBlock};

/// Whoever stored a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Writer {
    /// It will never commit the block, unless it has already.
    Done,
    MayCommit,
}

impl Writer {
    /// `is_in_flight` says that the block's session, or the shard itself, may still be storing it.
    pub fn of(block: BlockId, header: &Header, is_in_flight: bool) -> Self {
        let is_done = match block.incarnation.cmp(&header.incarnation) {
            Ordering::Less => !header.unreconciled,
            // It is of a history that this shard does not know, and so not the shard's to delete.
            Ordering::Greater => false,
            Ordering::Equal if block.session == SessionId::SHARD => {
                block.sequence <= header.last_generation && !is_in_flight
            }
            Ordering::Equal => block.session.0 <= header.last_session && !is_in_flight,
        };
        if is_done { Self::Done } else { Self::MayCommit }
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Fate {
    Delete,
    /// Only if the block's listed files on these disks prove sound.
    DeleteAfterReading(Vec<DiskId>),
    /// List it, if it proves sound.
    Adopt,
    AskAgainLater,
}

/// `stored` is the block's record, read after `writer` was found out.
pub fn fate(
    cluster: &ClusterView,
    header: &Header,
    writer: Writer,
    stored: Option<&StoredBlock>,
    file: BlockId,
    disk: DiskId,
) -> Fate {
    match stored.map(|stored| worth(cluster, stored, file, disk)) {
        None if writer == Writer::Done => Fate::Delete,
        // After a recovery, the copies that are listed may be the ones that do not exist.
        Some(Worth::Spare { .. }) if header.unreconciled => Fate::AskAgainLater,
        Some(Worth::Spare { read_first }) if read_first.is_empty() => Fate::Delete,
        Some(Worth::Spare { read_first }) => Fate::DeleteAfterReading(read_first),
        Some(Worth::Needed) => Fate::Adopt,
        None | Some(Worth::Uncertain) => Fate::AskAgainLater,
    }
}

/// What a stray is worth to a block that exists.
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
    use rdfs_common::inode::{Codec, Fragment, Location, Stripe};
    use rdfs_common::tier::Code;

    use super::*;
    use crate::policy::samples::{BLOCK, copies_on, stored};

    #[test]
    fn a_block_with_no_record_goes_only_when_nobody_can_commit_it() {
        let cluster = ClusterView::uniform(3, 1, 3);
        let header = Header {
            incarnation: 1,
            last_session: 5,
            last_generation: 7,
            ..Header::default()
        };
        let recovered = Header {
            unreconciled: true,
            ..header
        };
        let own = SessionId::SHARD.0;
        for (header, incarnation, session, sequence, is_in_flight, goes) in [
            (header, 1, 5, 0, false, true),
            (header, 1, 5, 0, true, false),
            (header, 1, 6, 0, false, false),
            (header, 1, own, 7, false, true),
            (header, 1, own, 7, true, false),
            (header, 1, own, 8, false, false),
            (header, 2, 1, 0, false, false),
            (header, 0, 9, 0, false, true),
            (recovered, 0, 1, 0, false, false),
        ] {
            let block = BlockId {
                incarnation,
                session: SessionId(session),
                sequence,
                ..BLOCK
            };
            let writer = Writer::of(block, &header, is_in_flight);
            let fate = fate(
                &cluster,
                &header,
                writer,
                None,
                block,
                cluster.nodes[0].disk,
            );
            assert_eq!(fate == Fate::Delete, goes, "{block}");
        }
    }

    #[test]
    fn a_spare_copy_is_kept_until_a_recovery_has_been_checked() {
        let cluster = ClusterView::uniform(4, 1, 3);
        let stored = stored(Location::Copies(copies_on(&cluster, 3).collect()));
        let after = |unreconciled| {
            let header = Header {
                unreconciled,
                ..Header::default()
            };
            fate(
                &cluster,
                &header,
                Writer::Done,
                Some(&stored),
                BLOCK,
                cluster.nodes[3].disk,
            )
        };
        assert_eq!(
            (after(false), after(true)),
            (Fate::Delete, Fate::AskAgainLater)
        );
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
