use fastrand::Rng;
use rdfs_common::ids::{GroupId, NodeId, ShardId};

use super::*;
use crate::policy::recovery::tests::{SHARD, Wreck, map_of, now};
use crate::policy::samples::disks;

const FORMAT: u32 = 1;

fn head() -> Head {
    Head {
        map: map_of(3),
        ..Head::default()
    }
}

/// Of the first shards, each up to that entry.
fn backup(ends: &[(u64, u64)]) -> Contents {
    let saved = |(shard, end): (u16, &(u64, u64))| SavedShard {
        shard: ShardId(shard),
        format: FORMAT,
        end: *end,
        ..SavedShard::default()
    };
    Contents {
        head: head(),
        shards: (0..).zip(ends).map(saved).collect(),
    }
}

fn restore(wreck: &Wreck, backup: &Contents) -> Result<Plan, Obstacle> {
    plan(&wreck.survivors()?, backup, now())
}

#[test]
fn a_restore_touches_only_dead_groups_and_never_overwrites_newer_state() {
    let mut sources = [0; 3];
    for seed in 0..2000 {
        println!("seed {seed}");
        let mut rng = Rng::with_seed(seed);
        let wreck = Wreck::random(&mut rng);
        let ends = (0..rng.usize(1..=4)).map(|_| (rng.u64(1..4), rng.u64(1..6)));
        let mut backup = backup(&Vec::from_iter(ends));
        (backup.shards.iter_mut()).for_each(|saved| saved.incarnation = rng.u8(..6));
        let plan = match restore(&wreck, &backup) {
            Ok(plan) => plan,
            Err(Obstacle::NothingLost) => {
                assert!(wreck.groups().into_iter().all(|it| wreck.has_majority(it)));
                continue;
            }
            Err(Obstacle::NoSurvivor) if wreck.lost.len() == wreck.map.nodes.len() => continue,
            Err(other) => panic!("{other}"),
        };
        wreck.check(&plan);
        assert!((backup.shards.iter()).all(|saved| saved.incarnation < plan.map.incarnation));
        for it in &plan.takeovers {
            let saved =
                (backup.shards.iter()).find(|saved| GroupId::Shard(saved.shard) == it.group);
            let mut replicas = wreck.replicas(it.group);
            match it.source {
                Source::Replica { .. } => {
                    sources[0] += 1;
                    let own = wreck.replicas(it.group).find(|(node, _)| *node == it.node);
                    let end = own.unwrap().1.end;
                    assert!(replicas.all(|(_, other)| other.end <= end));
                    assert!(saved.is_none_or(|saved| saved.end <= end));
                }
                Source::Backup(table) => {
                    sources[1] += 1;
                    assert_eq!(saved, Some(&table));
                    assert!(replicas.all(|(_, other)| other.end < table.end));
                }
                Source::Empty(table) => {
                    sources[2] += 1;
                    assert!(saved.is_none() && replicas.next().is_none());
                    assert_eq!((GroupId::Shard(table.shard), table.inodes), (it.group, 0));
                }
                Source::NewestMap => assert_eq!(it.group, GroupId::Map),
            }
        }
    }
    assert!(sources.iter().all(|count| *count > 50), "{sources:?}");
}

#[test]
fn a_backup_never_undoes_changes_to_a_live_shard() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1]);
    let obstacle = restore(&wreck, &backup(&[(9, 99)])).unwrap_err();
    assert_eq!(obstacle, Obstacle::NothingLost);
}

#[test]
fn a_table_from_the_backup_goes_to_the_shards_new_home() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1]);
    wreck.replace_disk(2);
    let backup = backup(&[(1, 11)]);
    let plan = restore(&wreck, &backup).unwrap();
    let it = plan.takeovers[0];
    let expected = (SHARD, NodeId(2), Source::Backup(backup.shards[0]));
    assert_eq!((it.group, it.node, it.source), expected);
}

#[test]
fn the_cluster_rises_to_the_level_of_the_restored_rows_if_this_build_knows_it() {
    let mut wreck = Wreck::of_three();
    wreck.lose(&[1, 2]);
    for (format, level) in [(1, Level::ONE), (2, Level::TWO), (99, Level::ONE)] {
        let mut backup = backup(&[(9, 99)]);
        backup.shards[0].format = format;
        let plan = restore(&wreck, &backup).unwrap();
        assert_eq!(plan.map.settings.level(), level);
    }
}

#[test]
fn a_backup_of_another_cluster_or_file_system_is_refused() {
    assert_eq!(check_cluster(&head(), [0; 16]), Ok(()));
    assert_eq!(check_cluster(&head(), [1; 16]), Err(Obstacle::OtherCluster));
    let (mut wreck, mut backup) = (Wreck::of_three(), backup(&[(9, 99)]));
    wreck.lose(&[1, 2]);
    backup.head.map.founders = disks(&[2]);
    let obstacle = restore(&wreck, &backup).unwrap_err();
    assert_eq!(obstacle, Obstacle::OtherFileSystem);
}

#[test]
fn a_backup_in_the_last_incarnation_is_refused_since_its_block_names_would_be_used_again() {
    let (mut wreck, mut backup) = (Wreck::of_three(), backup(&[(9, 99)]));
    wreck.lose(&[1, 2]);
    backup.shards[0].incarnation = u8::MAX;
    let obstacle = restore(&wreck, &backup).unwrap_err();
    assert_eq!(obstacle, Obstacle::TooManyRecoveries);
}

#[test]
fn a_readable_database_is_set_aside_only_with_discard() {
    use DatabaseState::*;
    use Preparation::*;
    let choices = [None, Some(Choice::Discard), Some(Choice::Keep)];
    let outcomes = |state| choices.map(|choice| prepare(state, choice));
    let no_keep = Err(PrepareObstacle::NotOutdated);
    assert_eq!(
        outcomes(Blank),
        [Ok(AwaitRestore), Ok(AwaitRestore), no_keep]
    );
    assert_eq!(outcomes(Damaged), [Ok(SetAside), Ok(SetAside), no_keep]);
    let refused = Err(PrepareObstacle::Sound);
    assert_eq!(outcomes(Sound), [refused, Ok(SetAside), no_keep]);
    let refused = Err(PrepareObstacle::NeedsChoice);
    assert_eq!(
        outcomes(Outdated),
        [refused, Ok(SetAside), Ok(KeepOutdated)]
    );
}

#[test]
fn a_backup_of_a_new_empty_cluster_does_not_silently_replace_the_real_ones() {
    let over = |existing| overwrite(&existing, &head());
    let changed = |change: fn(&mut Head)| {
        let mut old = head();
        change(&mut old);
        over(Existing::Backup(old.into()))
    };
    assert_eq!(changed(|old| old.map.version -= 1), Overwrite::Allowed);
    let other_founders = changed(|old| old.map.founders = disks(&[2]));
    assert_eq!(other_founders, Overwrite::AskFirst);
    assert_eq!(changed(|old| old.cluster_id[0] = 1), Overwrite::AskFirst);
    assert_eq!(over(Existing::UnknownBackup), Overwrite::AskFirst);
    assert_eq!(over(Existing::OtherFile), Overwrite::Refused);
    assert_eq!(over(Existing::Nothing), Overwrite::Allowed);
}
