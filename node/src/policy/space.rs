//! How much the cluster holds and can hold, in bytes of files.

use super::ClusterView;

pub fn used_bytes(cluster: &ClusterView) -> u64 {
    let copies = cluster
        .nodes
        .iter()
        .fold(0u64, |sum, node| sum.saturating_add(node.used_bytes));
    copies / cluster.copies.max(1) as u64
}

/// A node holds at most one copy of a block, so one huge disk among small ones adds little.
pub fn free_bytes(cluster: &ClusterView) -> u64 {
    let mut free: Vec<u64> = cluster
        .nodes
        .iter()
        .filter(|node| node.is_usable() || node.resting)
        .map(|node| node.free_bytes)
        .collect();
    free.sort_unstable();
    let copies = cluster.copies.min(free.len());
    // With the largest disks holding a copy of everything, the others share what is left.
    let shared = |largest: usize| {
        let others = free
            .iter()
            .rev()
            .skip(largest)
            .fold(0u64, |sum, free| sum.saturating_add(*free));
        others / (copies - largest) as u64
    };
    // The lowest gear holds a copy of everything.
    let low_gear = cluster.low_gear();
    let low = cluster.nodes.iter().filter(|node| node.gear == low_gear);
    let covered = low.fold(0u64, |sum, node| sum.saturating_add(node.free_bytes));
    (0..copies).map(shared).min().unwrap_or(0).min(covered)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn free_space_counts_only_what_can_get_all_its_copies() {
        for (free, expected) in [
            (vec![9, 9, 9], 9),
            (vec![5, 900, 900], 5),
            (vec![10, 10, 10, 900], 15),
        ] {
            let mut cluster = ClusterView::uniform(free.len() as u16, 1, 3);
            for (node, free) in cluster.nodes.iter_mut().zip(free) {
                node.free_bytes = free;
            }
            assert_eq!(free_bytes(&cluster), expected);
        }
    }

    #[test]
    fn free_space_is_no_more_than_the_lowest_gear_has() {
        let mut cluster = ClusterView::uniform(6, 1, 3);
        cluster
            .nodes
            .iter_mut()
            .skip(1)
            .for_each(|node| node.gear = 2);
        assert_eq!(free_bytes(&cluster), cluster.nodes[0].free_bytes);
    }
}
