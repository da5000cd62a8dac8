//! When a draining node may be removed from the cluster.

use rdfs_common::ids::{DiskId, ShardId};
use rdfs_common::wire::NodeReport;
use thiserror::Error;

use crate::peer_wire::Census;

#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
pub enum StillNeeded {
    #[error("shard {0} has not answered since the drain began")]
    Unheard(ShardId),
    #[error("shard {0} still has blocks on it")]
    Blocks(ShardId),
    #[error("it has what is left of damaged files in shard {0}")]
    Remnants(ShardId),
    #[error("it still has a replica of shard {0}")]
    Replica(ShardId),
    #[error("it still votes on the cluster map")]
    MapVoter,
    #[error("it may have blocks that no shard knows of yet")]
    Unswept,
}

/// What is known of a draining node's disk.
pub struct Drain<'a> {
    pub disk: DiskId,
    /// Of a map that shows the drain. A shard with an older one may yet put blocks on the disk.
    pub map_version: u64,
    /// As committed.
    pub map_voters: &'a [DiskId],
    /// `None` if the node does not answer.
    pub report: Option<&'a NodeReport>,
}

impl Drain<'_> {
    /// Takes a whole census of each shard, or `None` for one that did not answer.
    pub fn check_finished(
        &self,
        censuses: &[(ShardId, Option<Census>)],
    ) -> Result<(), StillNeeded> {
        for (shard, census) in censuses {
            let current = (census.as_ref()).filter(|it| it.map_version >= self.map_version);
            self.check_shard(*shard, current.ok_or(StillNeeded::Unheard(*shard))?)?;
        }
        if self.map_voters.contains(&self.disk) {
            return Err(StillNeeded::MapVoter);
        }
        let is_swept =
            (self.report).is_some_and(|it| it.disk == self.disk && it.has_offered_blocks);
        is_swept.then_some(()).ok_or(StillNeeded::Unswept)
    }

    fn check_shard(&self, shard: ShardId, census: &Census) -> Result<(), StillNeeded> {
        let copies = census.classes.iter().flat_map(|it| it.holders.clone());
        let fragments = census.stripes.iter().flat_map(|it| it.layout.disks());
        let garbage = census.littered.iter().copied();
        if (copies.chain(fragments).chain(garbage)).any(|disk| disk == self.disk) {
            Err(StillNeeded::Blocks(shard))
        } else if census.remnants.contains(&self.disk) {
            Err(StillNeeded::Remnants(shard))
        } else if census.members.contains(&self.disk) {
            Err(StillNeeded::Replica(shard))
        } else {
            Ok(())
        }
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::tier::{Code, Want};

    use super::*;
    use crate::namespace::{Class, Layout, StripeClass};

    const DISK: DiskId = DiskId(7);
    const SHARD: ShardId = ShardId::ROOT;

    fn check(
        change: impl FnOnce(&mut Census, &mut NodeReport, &mut Vec<DiskId>),
    ) -> Result<(), StillNeeded> {
        let mut census = Census {
            map_version: 5,
            ..Census::default()
        };
        let mut report = NodeReport {
            disk: DISK,
            has_offered_blocks: true,
            ..NodeReport::default()
        };
        let mut voters = Vec::new();
        change(&mut census, &mut report, &mut voters);
        let drain = Drain {
            disk: DISK,
            map_version: 5,
            map_voters: &voters,
            report: Some(&report),
        };
        let unheard = drain.check_finished(&[(SHARD, None)]);
        assert_eq!(unheard, Err(StillNeeded::Unheard(SHARD)));
        drain.check_finished(&[(SHARD, Some(census))])
    }

    #[test]
    fn a_node_leaves_only_when_nothing_counts_on_it() {
        use StillNeeded::*;
        let class = Class {
            want: Want::default(),
            holders: vec![DISK],
            blocks: 1,
        };
        let layout = Layout {
            code: Code { data: 2, parity: 1 },
            copies: None,
            sound: Vec::new(),
            damaged: vec![DISK],
        };
        let stripe = StripeClass { layout, blocks: 1 };
        assert_eq!(check(|_, _, _| ()), Ok(()));
        assert_eq!(check(|it, _, _| it.map_version = 4), Err(Unheard(SHARD)));
        assert_eq!(check(|it, _, _| it.classes.push(class)), Err(Blocks(SHARD)));
        assert_eq!(
            check(|it, _, _| it.stripes.push(stripe)),
            Err(Blocks(SHARD))
        );
        assert_eq!(check(|it, _, _| it.littered.push(DISK)), Err(Blocks(SHARD)));
        assert_eq!(
            check(|it, _, _| it.remnants.push(DISK)),
            Err(Remnants(SHARD))
        );
        assert_eq!(check(|it, _, _| it.members.push(DISK)), Err(Replica(SHARD)));
        assert_eq!(check(|_, _, voters| voters.push(DISK)), Err(MapVoter));
        assert_eq!(
            check(|_, it, _| it.has_offered_blocks = false),
            Err(Unswept)
        );
        assert_eq!(check(|_, it, _| it.disk = DiskId(8)), Err(Unswept));
    }
}
