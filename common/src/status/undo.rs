//! The snapshots and the trash, and the space that they hold. All sizes are in bytes of files, not of
//! copies, and leave out the shards that do not answer.

use std::collections::BTreeMap;

use serde::Serialize;

use super::Status;
use super::facts::Known;
use crate::ids::ShardId;
use crate::map::ClusterMap;
use crate::units::{format_duration, format_size, format_time};
use crate::wire::{Period, Snapshot, SnapshotSpace};

/// With less than this share of the space free, what snapshots hold is worth a warning.
const SHORT_SHARE: u64 = 10;

#[derive(Clone, Debug, Default, Serialize)]
pub struct SnapshotsStatus {
    /// The oldest first.
    pub snapshots: Vec<SnapshotStatus>,
    /// What deleting all of them would free. Data that several hold counts here, and for none alone.
    pub held_bytes: u64,
    /// How many of each period are kept.
    pub schedule: BTreeMap<&'static str, usize>,
}

#[derive(Clone, Debug, Serialize)]
pub struct SnapshotStatus {
    pub name: String,
    /// RFC 3339, in UTC.
    pub created: String,
    #[serde(skip)]
    pub created_seconds: i64,
    /// What deleting it alone would free.
    pub held_bytes: u64,
    /// Set if the schedule took it.
    pub period: Option<Period>,
    /// False if a shard has been recovered or restored without it.
    pub complete: bool,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct TrashStatus {
    /// The setting `trash.keep`. `None` if there is no trash.
    pub keep: Option<String>,
    pub entries: u64,
    /// Of the files that have no other name.
    pub bytes: u64,
}

impl SnapshotsStatus {
    pub fn new(
        map: &ClusterMap,
        snapshots: &[Snapshot],
        spaces: &BTreeMap<ShardId, SnapshotSpace>,
    ) -> Self {
        let mut found = BTreeMap::<_, (usize, u64)>::new();
        for (id, alone) in spaces.values().flat_map(|space| &space.alone) {
            let (shards, bytes) = found.entry(id).or_default();
            (*shards, *bytes) = (*shards + 1, bytes.saturating_add(*alone));
        }
        let status = |snapshot: &Snapshot| {
            let (shards, held_bytes) = found.get(&snapshot.id).copied().unwrap_or_default();
            SnapshotStatus {
                name: String::from_utf8_lossy(&snapshot.name).into(),
                created: format_time(snapshot.created),
                created_seconds: snapshot.created.seconds,
                held_bytes,
                period: snapshot.period,
                // With no recovery, a shard lacks it only while it is being made or deleted.
                complete: map.incarnation == 0
                    || shards >= spaces.range(..=snapshot.last_shard).count(),
            }
        };
        let kept = |period: Period| (period.word(), map.settings.snapshots_kept(period));
        Self {
            snapshots: snapshots.iter().map(status).collect(),
            held_bytes: (spaces.values().map(|it| it.total_bytes)).fold(0, u64::saturating_add),
            schedule: Period::ALL.map(kept).into(),
        }
    }
}

impl TrashStatus {
    pub(super) fn new(map: &ClusterMap, known: &Known) -> Self {
        let (keep, shards) = (map.settings.trash_keep(), || known.trash.values());
        Self {
            keep: (!keep.is_zero()).then(|| format_duration(keep)),
            entries: shards().map(|it| it.0).fold(0, u64::saturating_add),
            bytes: shards().map(|it| it.1).fold(0, u64::saturating_add),
        }
    }
}

impl Status {
    pub(super) fn undo_warnings(&self) -> Vec<String> {
        let mut warnings = Vec::new();
        let space = self.space.used_bytes.zip(self.space.free_bytes);
        let is_short =
            space.is_some_and(|(used, free)| free < used.saturating_add(free) / SHORT_SHARE);
        if (self.full || is_short) && self.snapshots.held_bytes > 0 {
            warnings.push(format!(
                "snapshots hold {} of deleted and overwritten data: see `rdfs snapshot list`, and \
                 delete some to free it",
                format_size(self.snapshots.held_bytes)
            ));
        }
        let broken = (self.snapshots.snapshots.iter()).filter(|it| !it.complete);
        if let count @ 1.. = broken.count() {
            warnings.push(format!(
                "snapshots that lost some of their files in a recovery: {count}; see `rdfs snapshot list`"
            ));
        }
        warnings
    }
}
