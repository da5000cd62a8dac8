//! Backups: what a restore takes from one, and when a database or an older backup may be replaced.

#[cfg(test)]
mod tests;

use std::time::SystemTime;

use rdfs_common::level::Level;
use rdfs_common::wire::admin::SavedShard;
use rdfs_common::wire::admin::archive::{Contents, Head};

use super::recovery::{Obstacle, Plan, Source, Survivors};

pub fn check_cluster(backup: &Head, cluster_id: [u8; 16]) -> Result<(), Obstacle> {
    (backup.cluster_id == cluster_id)
        .then_some(())
        .ok_or(Obstacle::OtherCluster)
}

/// Restarts each dead shard from the backup or from a surviving replica, whichever is newer.
pub fn plan(survivors: &Survivors, backup: &Contents, now: SystemTime) -> Result<Plan, Obstacle> {
    if backup.head.map.founders != survivors.map().founders {
        return Err(Obstacle::OtherFileSystem);
    }
    let incarnations = backup.shards.iter().map(|saved| saved.incarnation);
    let mut plan = survivors.plan(
        incarnations.max().unwrap_or(0),
        now,
        |shard, newest, home| {
            let saved = backup.shards.iter().find(|saved| saved.shard == shard);
            let newer = newest.filter(|(_, it)| saved.is_none_or(|saved| it.end >= saved.end));
            Ok(match (newer, saved) {
                (Some((node, report)), _) => {
                    let last_change = report.changed;
                    (*node, Source::Replica { last_change })
                }
                (None, Some(saved)) => (home, Source::Backup(*saved)),
                (None, None) => {
                    let empty = SavedShard {
                        shard,
                        format: Level::ONE.0,
                        ..SavedShard::default()
                    };
                    (home, Source::Empty(empty))
                }
            })
        },
    )?;
    // No old build may be sent these rows. Nodes refuse the rows of a level that they do not know.
    let tables = plan.takeovers.iter().filter_map(|it| it.source.table());
    let levels = tables.map(|table| Level(table.format));
    if let Some(level) = levels.filter(|level| *level <= Level::TOP).max() {
        plan.map.settings.raise_level(level);
    }
    Ok(plan)
}

/// The state of a stopped node's database.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum DatabaseState {
    /// It has never held a replica.
    Blank,
    /// It is corrupt or missing.
    Damaged,
    Sound,
    /// It is intact, but its node has found it to lack changes that it once acknowledged.
    Outdated,
}

/// The flag given to `backup prepare`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Choice {
    Discard,
    Keep,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Preparation {
    /// Only keep the node from starting a new cluster. Nothing is lost.
    AwaitRestore,
    /// The same, after setting the database aside for good.
    SetAside,
    /// Let the outdated database vote again.
    KeepOutdated,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PrepareObstacle {
    /// It may be newer than any backup.
    Sound,
    /// Only the operator knows whether something newer is left.
    NeedsChoice,
    /// `--keep` does not apply.
    NotOutdated,
}

pub fn prepare(
    state: DatabaseState,
    choice: Option<Choice>,
) -> Result<Preparation, PrepareObstacle> {
    match (state, choice) {
        (DatabaseState::Outdated, Some(Choice::Keep)) => Ok(Preparation::KeepOutdated),
        (_, Some(Choice::Keep)) => Err(PrepareObstacle::NotOutdated),
        (DatabaseState::Blank, _) => Ok(Preparation::AwaitRestore),
        (DatabaseState::Damaged, _) | (_, Some(Choice::Discard)) => Ok(Preparation::SetAside),
        (DatabaseState::Sound, None) => Err(PrepareObstacle::Sound),
        (DatabaseState::Outdated, None) => Err(PrepareObstacle::NeedsChoice),
    }
}

/// What is at the path to which a backup is about to be saved.
#[derive(Clone, Debug)]
pub enum Existing {
    /// No file, or an empty one such as `mktemp` makes.
    Nothing,
    Backup(Box<Head>),
    /// A backup whose start is corrupt, so that it cannot be restored.
    DamagedBackup,
    /// A backup in a format that this build cannot read.
    UnknownBackup,
    OtherFile,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Overwrite {
    Allowed,
    /// It may be the only backup of another file system. That includes the real one, when nodes
    /// without their disks have started a new, empty cluster and a scheduled backup then runs.
    AskFirst,
    Refused,
}

pub fn overwrite(existing: &Existing, new: &Head) -> Overwrite {
    match existing {
        Existing::Nothing | Existing::DamagedBackup => Overwrite::Allowed,
        Existing::Backup(old)
            if old.cluster_id == new.cluster_id && old.map.founders == new.map.founders =>
        {
            Overwrite::Allowed
        }
        Existing::Backup(_) | Existing::UnknownBackup => Overwrite::AskFirst,
        Existing::OtherFile => Overwrite::Refused,
    }
}
