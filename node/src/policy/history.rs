//! Whether a database or a replica belongs to the history that the rest of the cluster has.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use rdfs_common::ids::DiskId;
use rdfs_common::map::ClusterMap;

use crate::fault;

/// An edit raises the map's version by one. A recovery raises it by `RECOVERY_LEAP`, or, when
/// release 1 restores one backup twice, by the microseconds in between.
const LEAST_RECOVERY_STEP: u64 = 1 << 20;

/// Whether the cluster was recovered or restored, since `ours`, without this disk.
///
/// A disk that was merely replaced is no such case. It holds a true part of the history, and may
/// have the vote that a group is waiting for.
pub fn missed_recovery(ours: &ClusterMap, theirs: &ClusterMap, disk: DiskId) -> bool {
    let is_removed = |id| theirs.node(id).is_none() && theirs.nodes.iter().any(|it| it.id == id);
    ours.version > 0
        && !fault::is_on(fault::OLD_DISK_REJOINS)
        && theirs.version.saturating_sub(ours.version) >= LEAST_RECOVERY_STEP
        && theirs.holder(disk).is_none()
        && !is_removed(disk.node())
}

/// Whether a node may go on with another's map in place of its own.
pub fn may_adopt(ours: &ClusterMap, theirs: &ClusterMap, disk: DiskId) -> bool {
    ours.version == 0 || ours.founders == theirs.founders && !missed_recovery(ours, theirs, disk)
}

/// The least that a recovery at this time raises a counter to, if it adds `leap` at any rate.
///
/// A history that nobody knows of any more, as when one backup is restored twice, may have raised
/// the counter too. This gains a leap every second, and so is ahead of all earlier recoveries.
pub fn least_after_recovery(now: SystemTime, leap: u64) -> u64 {
    const START_OF_2025: Duration = Duration::from_secs(1_735_689_600);
    /// Leaves room to count on, whatever a clock says.
    const LATEST: Duration = Duration::from_secs(1 << 31);
    let elapsed = now.duration_since(UNIX_EPOCH + START_OF_2025);
    (elapsed.unwrap_or_default().min(LATEST).as_millis() as u64).saturating_mul(leap / 1000)
}

/// What the digests of a group's replicas, all taken at one entry of its log, show.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// A majority of the voters have one table. These replicas, if any, have another.
    AllBut(Vec<DiskId>),
    /// Too few voters gave a digest, and those that did agree.
    Unknown,
    /// They differ, and nothing says which is right.
    Undecided,
}

/// `electorates` are the group's sets of voters: two during a change.
pub fn agreement<D: PartialEq>(electorates: &[Vec<DiskId>], digests: &[(DiskId, D)]) -> Agreement {
    let has_majority = |digest: &&D| {
        let has_it = |disk: &&DiskId| digests.iter().any(|it| it.0 == **disk && it.1 == **digest);
        !electorates.is_empty()
            && (electorates.iter()).all(|set| set.iter().filter(has_it).count() > set.len() / 2)
    };
    match digests.iter().map(|(_, digest)| digest).find(has_majority) {
        Some(right) => {
            let wrong = digests.iter().filter(|(_, digest)| digest != right);
            Agreement::AllBut(wrong.map(|(disk, _)| *disk).collect())
        }
        None if digests.windows(2).all(|pair| pair[0].1 == pair[1].1) => Agreement::Unknown,
        None => Agreement::Undecided,
    }
}

#[cfg(test)]
mod tests {
    use rdfs_common::ids::NodeId;
    use rdfs_common::map::{FoundingNode, NodeInfo, RECOVERY_LEAP, Standing};

    use super::*;

    fn map(version: u64, disk: DiskId) -> ClusterMap {
        let node = FoundingNode {
            name: "n1".into(),
            address: "host".parse().unwrap(),
            rack: String::new(),
            gear: 1,
            capacity: None,
            watts: None,
        };
        ClusterMap {
            version,
            nodes: vec![NodeInfo::new(disk, node)],
            ..ClusterMap::default()
        }
    }

    #[test]
    fn only_a_disk_that_a_recovery_went_without_has_missed_it() {
        let [old, new] = [1, 2].map(|random| DiskId::new(NodeId(1), random));
        let missed = |ours, theirs: &ClusterMap| missed_recovery(&map(ours, old), theirs, old);
        let mut recovered = map(7 + RECOVERY_LEAP, new);
        assert!(missed(9, &recovered));
        assert!(!missed(0, &recovered));
        assert!(!missed(7, &map(500, new)));
        assert!(!missed(7, &map(7 + RECOVERY_LEAP, old)));
        recovered.nodes[0].standing = Standing::Removed;
        assert!(!missed(7, &recovered));
        recovered.nodes.clear();
        assert!(missed(7, &recovered));
    }

    #[test]
    fn a_map_of_another_founding_or_a_missed_recovery_is_not_adopted() {
        let [old, new] = [1, 2].map(|random| DiskId::new(NodeId(1), random));
        let mut twin = map(9, new);
        assert!(may_adopt(&map(7, old), &twin, old));
        assert!(!may_adopt(&map(7, old), &map(7 + RECOVERY_LEAP, new), old));
        twin.founders.push(new);
        assert!(!may_adopt(&map(7, old), &twin, old) && may_adopt(&map(0, old), &twin, old));
    }

    #[test]
    fn a_recovery_is_ahead_of_all_that_came_in_quick_succession_before() {
        let at = |seconds: u64| UNIX_EPOCH + Duration::from_secs(1_800_000_000 + seconds);
        let recover = |version: u64, seconds| {
            (version + RECOVERY_LEAP).max(least_after_recovery(at(seconds), RECOVERY_LEAP))
        };
        let abandoned = (0..10).fold(1, |version, turn| recover(version, 2 * turn));
        assert!(recover(1, 20) > abandoned + LEAST_RECOVERY_STEP);
        assert!(least_after_recovery(at(1 << 40), RECOVERY_LEAP) <= 1 << 63);
    }

    #[test]
    fn only_a_majority_of_the_voters_can_prove_a_replica_wrong() {
        let judge = |sets: &[&[u64]], digests: &[(u64, char)]| {
            let sets = sets.iter().map(|set| set.iter().map(|id| DiskId(*id)));
            let digests = digests.iter().map(|(id, digest)| (DiskId(*id), *digest));
            agreement(
                &Vec::from_iter(sets.map(Vec::from_iter)),
                &Vec::from_iter(digests),
            )
        };
        let three: &[&[u64]] = &[&[1, 2, 3]];
        let but = |id| Agreement::AllBut(vec![DiskId(id)]);
        assert_eq!(judge(three, &[(1, 'x'), (2, 'a'), (3, 'a')]), but(1));
        assert_eq!(judge(three, &[(1, 'a'), (2, 'a'), (4, 'x')]), but(4));
        assert_eq!(judge(three, &[(1, 'a'), (4, 'a')]), Agreement::Unknown);
        let with_learner = [(1, 'a'), (2, 'x'), (4, 'a')];
        assert_eq!(judge(three, &with_learner), Agreement::Undecided);
        let joint: &[&[u64]] = &[&[1, 2, 3], &[3, 4, 5]];
        let split = [(1, 'a'), (2, 'a'), (3, 'x'), (4, 'x')];
        assert_eq!(judge(joint, &split), Agreement::Undecided);
    }
}
