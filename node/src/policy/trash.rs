//! When names leave the trash before their time.

use std::time::SystemTime;

use super::gears::{is_filling, is_little};
use super::{ClusterView, space};

/// Each round frees about this share of the cluster, and then looks again.
const SHARE_PER_ROUND: u64 = 50;
/// Each round takes names from this share of the time that the trash spans.
const AGE_PER_ROUND: u32 = 8;

/// How many bytes the trash should give back now. `None` while there is room.
pub fn bytes_to_free(cluster: &ClusterView) -> Option<u64> {
    let (used, free) = (space::used_bytes(cluster), space::free_bytes(cluster));
    // A node that is down lowers the free space too, and is no reason to delete anything.
    let is_short = is_little(used, free) && cluster.nodes.iter().any(is_filling);
    is_short.then(|| used.saturating_add(free) / SHARE_PER_ROUND)
}

/// Names removed up to this time may go for space. All shards reckon from the oldest name in any,
/// so that one with only young names keeps them.
pub fn cut_off(oldest: SystemTime, now: SystemTime) -> SystemTime {
    let step = now.duration_since(oldest).unwrap_or_default() / AGE_PER_ROUND;
    oldest.checked_add(step).unwrap_or(oldest)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::policy::Liveness;

    #[test]
    fn only_a_cluster_that_is_nearly_full_gives_up_its_trash() {
        let with_free = |free: &[u64]| {
            let mut cluster = ClusterView::uniform(free.len() as u16, 1, 3);
            for (node, free) in cluster.nodes.iter_mut().zip(free) {
                (node.used_bytes, node.free_bytes) = ((100 - free) << 30, free << 30);
            }
            cluster
        };
        assert_eq!(bytes_to_free(&with_free(&[5, 5, 5])), Some(2 << 30));
        assert_eq!(bytes_to_free(&with_free(&[20, 20, 20])), None);
        assert_eq!(bytes_to_free(&with_free(&[0, 50, 50, 50])), None);
        let mut low_gear_down = with_free(&[0, 50, 50, 50]);
        low_gear_down.nodes[0].liveness = Liveness::Down;
        (low_gear_down.nodes[1..].iter_mut()).for_each(|node| node.gear = 2);
        assert_eq!(bytes_to_free(&low_gear_down), None);
    }
}
