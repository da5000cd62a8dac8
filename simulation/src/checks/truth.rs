//! What is really on the disks, whatever the nodes say.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::OsString;
use std::path::PathBuf;

use parking_lot::Mutex;
use rdfs_common::ids::{BlockId, DiskId, GroupId, MountId, SessionId, ShardId};
use rdfs_common::level::Level;
use rdfs_common::map::ClusterMap;
use rdfs_node::inspection::{self, StoredReplica};
use rdfs_node::namespace::{StoredBlock, query};
use rdfs_node::storage::database::store::Reader;
use rdfs_simulation::{Drive, FileState, MachineId};

use crate::cluster::data_directory;

pub const SOUND: &str = "a table that was applied can be read";

pub fn database_directory(machine: MachineId) -> PathBuf {
    data_directory(machine).join("database")
}

pub fn blocks_directory(machine: MachineId) -> PathBuf {
    data_directory(machine).join("blocks")
}

/// The disk that is in a node's machine now.
#[derive(Clone, Copy)]
pub struct Bay {
    pub machine: MachineId,
    pub drive: &'static Drive,
}

impl Bay {
    fn store(&self) -> Option<Box<dyn Reader>> {
        self.drive
            .inspect(|image| image.store(&database_directory(self.machine)))
    }

    pub fn disk(&self) -> Option<DiskId> {
        inspection::disk(&*self.store()?).expect(SOUND)
    }

    pub fn replica(&self, group: GroupId) -> Option<StoredReplica<'static>> {
        StoredReplica::read(self.store()?, group).expect(SOUND)
    }

    /// By name, each with its directory.
    pub fn block_files(&self) -> BTreeMap<OsString, (OsString, FileState)> {
        (self.drive).inspect(|image| image.files_below(&blocks_directory(self.machine)))
    }
}

#[derive(Default)]
pub struct Truth(Mutex<Known>);

#[derive(Default)]
struct Known {
    bays: Vec<Bay>,
    /// The furthest that any replica of each group has been.
    furthest: BTreeMap<GroupId, (u64, u64)>,
    /// Disks whose database a fault has damaged or taken back in time.
    unsound: BTreeSet<DiskId>,
    /// Block files that a fault has taken away.
    taken: BTreeSet<(MachineId, OsString)>,
}

impl Truth {
    pub fn add_bay(&self, bay: Bay) {
        self.0.lock().bays.push(bay);
    }

    pub fn bays(&self) -> Vec<Bay> {
        self.0.lock().bays.clone()
    }

    pub fn note_unsound(&self, disk: DiskId) {
        self.0.lock().unsound.insert(disk);
    }

    pub fn note_taken(&self, machine: MachineId, name: OsString) {
        self.0.lock().taken.insert((machine, name));
    }

    pub fn was_taken(&self, machine: MachineId, name: &OsString) -> bool {
        self.0.lock().taken.contains(&(machine, name.clone()))
    }

    /// Call it before a disk loses anything.
    pub fn note_progress(&self) {
        for group in self.map().iter().flat_map(groups) {
            self.newest(group);
        }
    }

    /// For a disaster, after which groups may go back.
    pub fn forget_progress(&self) {
        self.0.lock().furthest.clear();
    }

    /// The newest that any node has.
    pub fn map(&self) -> Option<ClusterMap> {
        let maps = self.bays().into_iter();
        let maps = maps.filter_map(|bay| inspection::map(&*bay.store()?).expect(SOUND));
        maps.max_by_key(|map| map.version)
    }

    pub fn is_at_level_2(&self) -> bool {
        (self.map()).is_some_and(|map| map.settings.level() >= Level::TWO)
    }

    /// `None` while no replica shows all that the group has applied, as after a power failure.
    pub fn newest(&self, group: GroupId) -> Option<StoredReplica<'static>> {
        let replicas = self.bays().into_iter().filter_map(|bay| bay.replica(group));
        let newest = replicas.max_by_key(|replica| replica.applied)?;
        let mut known = self.0.lock();
        let furthest = known.furthest.entry(group).or_default();
        *furthest = newest.applied.max(*furthest);
        (newest.applied == *furthest).then_some(newest)
    }

    /// The outer `None` means that nobody can tell just now.
    pub fn session(&self, mount: MountId, shard: ShardId) -> Option<Option<SessionId>> {
        let sessions = query::sessions(&self.newest(GroupId::Shard(shard))?.table).expect(SOUND);
        Some((sessions.iter()).find_map(|it| (it.mount == mount).then_some(it.session)))
    }

    pub fn survey(&self) -> Option<Survey> {
        let map = self.map()?;
        let (mut voter_sets, mut blocks, mut is_whole) = (Vec::new(), Vec::new(), true);
        for group in groups(&map) {
            let Some(replica) = self.newest(group) else {
                is_whole = false;
                continue;
            };
            if group != GroupId::Map {
                blocks.extend(query::blocks(&replica.table, None, usize::MAX).expect(SOUND));
            }
            voter_sets.extend(replica.voter_sets.into_iter().map(|set| (group, set)));
        }
        blocks.retain(|stored| !stored.block.files().is_empty());
        let unsound = self.0.lock().unsound.clone();
        let disks = self.bays().into_iter().filter_map(|bay| {
            let id = bay.disk()?;
            let disk = Disk {
                machine: bay.machine,
                is_sound: !unsound.contains(&id),
                files: bay.block_files(),
            };
            Some((id, disk))
        });
        Some(Survey {
            map,
            is_whole,
            voter_sets,
            blocks,
            disks: disks.collect(),
        })
    }
}

pub fn groups(map: &ClusterMap) -> Vec<GroupId> {
    let shards = map.shards.iter().map(|shard| GroupId::Shard(shard.id));
    [GroupId::Map].into_iter().chain(shards).collect()
}

pub struct Disk {
    pub machine: MachineId,
    /// Its database is.
    pub is_sound: bool,
    pub files: BTreeMap<OsString, (OsString, FileState)>,
}

/// The whole cluster at one moment.
pub struct Survey {
    pub map: ClusterMap,
    /// No group had to be left out.
    pub is_whole: bool,
    pub voter_sets: Vec<(GroupId, Vec<DiskId>)>,
    /// All but those that are kept in their shards.
    pub blocks: Vec<StoredBlock>,
    pub disks: BTreeMap<DiskId, Disk>,
}

pub fn file_name(id: BlockId) -> OsString {
    id.to_string().into()
}

impl Survey {
    pub fn is_sound(&self, disk: DiskId) -> bool {
        self.disks.get(&disk).is_some_and(|disk| disk.is_sound)
    }

    pub fn file_state(&self, id: BlockId, disk: DiskId) -> Option<FileState> {
        Some(self.disks.get(&disk)?.files.get(&file_name(id))?.1)
    }

    /// The members' disks from which a copy or a fragment of the block can really be read.
    pub fn true_holders(&self, stored: &StoredBlock) -> Vec<DiskId> {
        let files = stored.block.files().into_iter();
        let whole =
            files.filter(|(id, it)| self.file_state(*id, it.disk) == Some(FileState::Whole));
        let disks = whole.map(|(_, copy)| copy.disk);
        let counts = |disk: &DiskId| self.is_sound(*disk) && self.map.holder(*disk).is_some();
        disks.filter(counts).collect()
    }
}

/// How many of its files it takes to read the block.
pub fn files_needed(stored: &StoredBlock) -> usize {
    stored.block.stripe().map_or(1, |it| it.code.data.into())
}
