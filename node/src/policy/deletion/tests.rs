use rdfs_common::tier::Want;

use super::*;
use crate::policy::safety::Safety;
use crate::policy::samples::{disk, some_holders, troubled_cluster};

fn class(mut holders: Vec<DiskId>, copies: u8, blocks: u64) -> Class {
    holders.sort_unstable();
    Class {
        want: Want {
            copies: Some(copies),
            extra: 0,
        },
        holders,
        blocks,
    }
}

fn refined<'a>(
    cluster: &'a ClusterView,
    classes: &[Class],
    policy: DeletionPolicy,
    earlier: &Kept,
    rng: &mut Rng,
) -> Plan<'a> {
    let mut plan = Plan::greedy(cluster, classes, policy, earlier, usize::MAX, rng);
    plan.refine();
    plan
}

#[test]
fn every_policy_drops_all_that_it_safely_can_and_no_more() {
    let mut reduced = 0;
    for seed in 0..2000 {
        let rng = &mut Rng::with_seed(seed);
        let mut cluster = troubled_cluster(rng);
        cluster
            .nodes
            .iter_mut()
            .for_each(|node| (node.capacity, node.gear) = (rng.u32(1..5), rng.u8(1..=2)));
        let classes: Vec<Class> = (0..6)
            .map(|_| class(some_holders(&cluster, rng), rng.u8(1..=3), rng.u64(1..5)))
            .collect();
        for policy in DeletionPolicy::ALL {
            for Reduction { class, drops, .. } in
                refined(&cluster, &classes, policy, &Kept::new(), rng).reductions()
            {
                let (rule, mut left) = (
                    Rule::of(&cluster).wanting(classes[class].want),
                    classes[class].holders.clone(),
                );
                assert!(rule.may_drop(&left, &drops).is_ok(), "seed {seed}");
                left.retain(|disk| !drops.contains(disk));
                assert_eq!(
                    (rule.assess(&left), rule.has_surplus(&left)),
                    (Safety::Safe, false),
                    "seed {seed}"
                );
                reduced += 1;
            }
        }
    }
    assert!(reduced > 1000);
}

#[test]
fn hard_reaches_the_optimum_that_trying_every_choice_finds() {
    for seed in 0..200 {
        let rng = &mut Rng::with_seed(seed);
        let mut cluster = ClusterView::uniform(5, 5, 3);
        cluster
            .nodes
            .iter_mut()
            .for_each(|node| node.capacity = rng.u32(1..6));
        let classes: Vec<Class> = (0..6)
            .map(|_| class(rng.choose_multiple((1..=5).map(disk), 3), 2, 1))
            .collect();
        let worst = |kept: &Kept| {
            kept.iter()
                .map(|(disk, count)| {
                    *count as f64 / f64::from(cluster.holder(*disk).unwrap().capacity)
                })
                .fold(0.0, f64::max)
        };
        let kept_by = |mut choice: usize| {
            let mut kept = Kept::new();
            for class in &classes {
                (0..3)
                    .filter(|index| *index != choice % 3)
                    .for_each(|index| *kept.entry(class.holders[index]).or_default() += 1);
                choice /= 3;
            }
            kept
        };
        let optimum = (0..3usize.pow(6))
            .map(|choice| worst(&kept_by(choice)))
            .fold(f64::MAX, f64::min);
        assert_eq!(
            worst(&refined(&cluster, &classes, DeletionPolicy::Hard, &Kept::new(), rng).kept()),
            optimum,
            "seed {seed}"
        );
    }
}

#[test]
fn a_tree_that_is_reduced_a_block_at_a_time_still_ends_in_proportion() {
    let mut cluster = ClusterView::uniform(4, 4, 3);
    cluster.nodes[0].capacity = 2;
    let (classes, mut kept) = ([class((1..=4).map(disk).collect(), 2, 1)], Kept::new());
    for seed in 0..50 {
        kept = refined(
            &cluster,
            &classes,
            DeletionPolicy::Hard,
            &kept,
            &mut Rng::with_seed(seed),
        )
        .kept();
    }
    assert_eq!(Vec::from_iter(kept.into_values()), [40, 20, 20, 20]);
}
