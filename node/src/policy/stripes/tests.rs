use rdfs_common::map::Standing;

use super::*;
use crate::policy::Liveness;
use crate::policy::samples::{disk, troubled_cluster};

fn cluster(nodes: u16, racks: usize, low_gear_nodes: usize) -> ClusterView {
    let mut cluster = ClusterView::uniform(nodes, racks, 3);
    cluster
        .nodes
        .iter_mut()
        .skip(low_gear_nodes)
        .for_each(|node| node.gear = 2);
    cluster
}

fn layout(code: Code, mut sound: Vec<DiskId>) -> Layout {
    sound.sort_unstable();
    Layout {
        code,
        copies: None,
        sound,
        damaged: Vec::new(),
    }
}

#[test]
fn the_code_is_the_papers_where_it_fits_and_else_the_cheapest_that_survives_as_much() {
    for (nodes, racks, low, wanted) in [
        (10, 10, 10, "6+4"),
        (40, 3, 6, "6+4"),
        (10, 1, 10, "6+4"),
        (9, 9, 9, "7+2"),
        (9, 3, 9, "6+3"),
        (6, 6, 3, "3+2"),
        (10, 2, 10, "5+5"),
        (4, 4, 4, "2+2"),
        (3, 3, 3, "the code 2+2 needs 4 nodes, and there are 3"),
        (
            6,
            6,
            1,
            "the code 2+2 needs 2 nodes in the lowest gear, and it has 1",
        ),
    ] {
        let chosen = choose_code(&cluster(nodes, racks, low), 3);
        assert_eq!(
            chosen.map_or_else(|why| why.to_string(), |code| code.to_string()),
            wanted
        );
    }
    let mut lopsided = cluster(8, 1, 8);
    lopsided.nodes[0].rack = 1;
    assert!(matches!(
        choose_code(&lopsided, 3),
        Err(NoCode::FewRacks(_))
    ));
    lopsided.coding = Coding::Given(Code { data: 4, parity: 1 });
    assert_eq!(choose_code(&lopsided, 3), Ok(Code { data: 4, parity: 1 }));
    assert_eq!(
        choose_code(&cluster(12, 12, 12), 6),
        Ok(Code { data: 7, parity: 5 })
    );
}

#[test]
fn a_new_stripe_outlives_any_rack_and_every_sleeper() {
    for seed in 0..1000 {
        let rng = &mut Rng::with_seed(seed);
        let mut cluster = cluster(rng.u16(4..16), 1, rng.usize(2..16));
        let racks = rng.usize(2..8);
        cluster
            .nodes
            .iter_mut()
            .skip(1)
            .for_each(|node| node.rack = rng.usize(1..racks));
        let Ok(code) = choose_code(&cluster, 3) else {
            continue;
        };
        let layout = layout(code, lay_out(&cluster, code, 0, seed).unwrap());
        assert!(layout.sound.windows(2).all(|pair| pair[0] != pair[1]) && code.parity >= 2);
        assert!(
            (0..racks).all(|rack| layout.suffices(&cluster, |node| node.rack != rack)),
            "seed {seed}"
        );
        assert!(layout.suffices(&cluster, |node| node.gear == 1));
        assert_eq!(
            (layout.assess(&cluster), layout.mend(&cluster)),
            (Safety::Safe, None)
        );
    }
}

#[test]
fn repair_comes_to_rest_and_never_leaves_a_stripe_with_less() {
    let mut rebuilt = 0;
    for seed in 0..5000 {
        let rng = &mut Rng::with_seed(seed);
        let mut cluster = troubled_cluster(rng);
        cluster
            .nodes
            .iter_mut()
            .for_each(|node| node.gear = 1 + u8::from(rng.u8(..4) == 0));
        let code = Code {
            data: rng.u8(2..=3),
            parity: rng.u8(1..=3),
        };
        let mut layout = layout(
            code,
            rng.choose_multiple((1..=9).map(disk), code.fragments()),
        );
        layout.damaged.extend(layout.sound.pop_if(|_| rng.bool()));
        let mut rounds = 0..4;
        while let Some(Mend::Rebuild(moves)) = layout.mend(&cluster) {
            assert!(rounds.next().is_some(), "seed {seed}");
            for (from, to) in moves {
                let before = layout.count(&cluster, NodeView::keeps);
                assert!(
                    from == to || layout.disks().all(|disk| disk != to),
                    "seed {seed}"
                );
                layout.sound.retain(|disk| *disk != from);
                layout.damaged.retain(|disk| *disk != from);
                layout.sound.push(to);
                assert!(
                    layout.count(&cluster, NodeView::keeps) >= before,
                    "seed {seed}"
                );
                rebuilt += 1;
            }
        }
    }
    assert!(rebuilt > 500);
}

#[test]
fn with_no_spare_node_a_stripe_is_written_anew_only_once_it_is_weaker_than_copies_or_cannot_stay() {
    let mut cluster = cluster(10, 10, 10);
    let layout = layout(Code { data: 6, parity: 4 }, (1..=10).map(disk).collect());
    for (index, mend) in [None, None, Some(Mend::Recode { is_urgent: true })]
        .into_iter()
        .enumerate()
    {
        cluster.nodes[index].liveness = Liveness::Overdue;
        assert_eq!(layout.mend(&cluster), mend);
    }
    cluster
        .nodes
        .iter_mut()
        .for_each(|node| node.liveness = Liveness::Up);
    cluster.nodes[0].standing = Standing::Draining;
    assert_eq!(
        layout.mend(&cluster),
        Some(Mend::Recode { is_urgent: false })
    );
}

#[test]
fn a_stripe_is_written_anew_when_its_file_or_the_cluster_asks_for_more_copies_than_it_stands_for() {
    let mut cluster = cluster(4, 4, 4);
    let mut layout = layout(Code { data: 3, parity: 1 }, (1..=4).map(disk).collect());
    for (setting, own, is_enough) in [
        (2, None, true),
        (3, None, false),
        (3, Some(2), true),
        (2, Some(3), false),
    ] {
        (cluster.copies, layout.copies) = (setting, own);
        assert_eq!(layout.mend(&cluster).is_none(), is_enough);
    }
}
