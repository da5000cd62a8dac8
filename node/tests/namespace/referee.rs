//! Follows the shards' logs, gives each operation to the model at the moment it takes effect, and
//! compares the two.

use std::collections::{HashMap, HashSet};

use rdfs_common::ids::{Ino, SessionId, ShardId};
use rdfs_common::inode::{Attr, Kind, Location, LockMode, LockRange};
use rdfs_common::wire::{FsError, NameHashes, NewInode, Operation};
use rdfs_node::namespace::{Answer, Applied, Command, Inode, Planned, TransactionId, query};
use rdfs_node::table::MemoryTable;

use crate::cluster::{Cluster, Record, shards};
use crate::model::{LAST_LOCKED_BYTE, Model};
use crate::workload::content;

type BatchId = (ShardId, SessionId, u64);

pub struct Referee {
    pub model: Model,
    /// False when operations overlap, and so may be refused for a state that has passed.
    judges_refusals: bool,
    followed: usize,
    /// Empty for a transaction that is not yet decided.
    answers: HashMap<BatchId, Vec<Option<FsError>>>,
    undecided: HashMap<TransactionId, (BatchId, Operation)>,
    fenced: HashSet<(ShardId, SessionId)>,
    pub refusals: Vec<FsError>,
    pub committed_transactions: usize,
}

impl Referee {
    pub fn new(judges_refusals: bool) -> Self {
        Self {
            model: Model::new(),
            judges_refusals,
            followed: 0,
            answers: HashMap::new(),
            undecided: HashMap::new(),
            fenced: HashSet::new(),
            refusals: Vec::new(),
            committed_transactions: 0,
        }
    }

    /// Whatever a mount could read now, which is all but reserved inodes, must match the model.
    pub fn review(&mut self, cluster: &Cluster) {
        let records = &cluster.journal[self.followed..];
        self.followed = cluster.journal.len();
        records.iter().for_each(|record| self.follow(record));
        if records.is_empty() {
            return;
        }
        let inodes: Vec<Inode> = shards().flat_map(|shard| cluster.inodes(shard)).collect();
        for ino in self.model.nodes.keys() {
            let present = inodes.iter().any(|inode| inode.attr.ino == *ino);
            assert!(present, "inode {ino} is lost");
        }
        for inode in inodes.iter().filter(|inode| inode.reserved_by.is_none()) {
            self.compare(cluster, inode);
        }
    }

    fn follow(&mut self, record: &Record) {
        let shard = record.shard;
        match &record.logged.command {
            Command::Batch {
                caller,
                number,
                operations,
            } => self.answered((shard, caller.session, *number), operations, record),
            Command::Begin {
                caller,
                number,
                operation,
            } => {
                let operations = std::slice::from_ref(operation);
                self.answered((shard, caller.session, *number), operations, record);
            }
            Command::Decide { id, verdict } => {
                if let Some((batch, operation)) = self.undecided.remove(id) {
                    self.judge(batch.1, operation, *verdict);
                    self.answers.insert(batch, vec![verdict.err()]);
                    self.committed_transactions += usize::from(verdict.is_ok());
                }
            }
            Command::Reclaim { inodes } => {
                for ino in inodes {
                    let named = self.model.parent(*ino).is_some();
                    assert!(!named, "inode {ino} was reclaimed with a name");
                    self.model.nodes.remove(ino);
                }
            }
            Command::EndSession { session } => {
                self.fenced.insert((shard, *session));
                for (ino, node) in &mut self.model.nodes {
                    node.locks
                        .retain(|(holder, ..), _| (ino.shard(), holder) != (shard, session));
                }
            }
            _ => {}
        }
    }

    fn answered(&mut self, batch: BatchId, operations: &[Planned], record: &Record) {
        let (shard, session, _) = batch;
        let Applied::Answer(answer) = &record.applied else {
            panic!("a batch got {:?}", record.applied);
        };
        let fenced = self.fenced.contains(&(shard, session));
        assert_eq!(*answer == Answer::Fenced, fenced);
        let errors = match answer {
            Answer::Fenced => return,
            Answer::Outdated => return assert!(self.answers.contains_key(&batch)),
            Answer::Pending(_) => Vec::new(),
            Answer::Ready(outcomes) => outcomes.iter().map(|one| one.clone().err()).collect(),
        };
        if let Some(first) = self.answers.insert(batch, errors.clone()) {
            return assert_eq!(errors, first, "a retry got another answer");
        }
        let mut operations = operations.iter().map(|planned| planned.operation.clone());
        if let Answer::Pending(id) = answer {
            let operation = operations.next().unwrap();
            assert!(self.undecided.insert(*id, (batch, operation)).is_none());
        } else if let Answer::Ready(outcomes) = answer {
            assert_eq!(outcomes.len(), operations.len());
            for (operation, outcome) in operations.zip(outcomes.clone()) {
                let first = outcome.map(|changed| changed.first().copied());
                self.judge(session, operation, first);
            }
        }
    }

    fn judge(
        &mut self,
        session: SessionId,
        operation: Operation,
        outcome: Result<Option<Attr>, FsError>,
    ) {
        let objections = self.model.objections(session, &operation);
        let agrees = match outcome {
            Ok(_) => objections.is_empty(),
            Err(error) => !self.judges_refusals || objections.contains(&error),
        };
        assert!(agrees, "{operation:?}: {outcome:?}, not {objections:?}");
        match outcome {
            Ok(made) => {
                let made = made.map(|attr| attr.ino);
                self.model.apply(session, operation, made);
            }
            Err(error) => self.refusals.push(error),
        }
    }

    fn compare(&self, cluster: &Cluster, inode: &Inode) {
        let (attr, ino) = (inode.attr, inode.attr.ino);
        let table = cluster.table(ino.shard());
        let Some(node) = self.model.nodes.get(&ino) else {
            panic!("no operation made {attr:?}");
        };
        let described = NewInode {
            kind: attr.kind,
            mode: attr.mode,
            uid: attr.uid,
            gid: attr.gid,
            rdev: attr.rdev,
            link_target: inode.link_target.clone(),
        };
        assert_eq!(described, node.inode, "inode {ino}");
        assert_eq!(attr.nlink, self.model.nlink(ino), "links of {ino}");
        if attr.kind == Kind::Directory {
            assert_eq!(cluster.listing(ino), node.entries, "listing of {ino}");
            let hashes = node.entries.iter().map(|row| NameHashes::hash(&row.1));
            assert_eq!(cluster.name_hashes(ino), Vec::from_iter(hashes));
            let parent = self.model.parent(ino).unwrap_or(attr.parent);
            assert_eq!(attr.parent, parent, "parent of {ino}");
        } else if attr.kind == Kind::File {
            assert_eq!(read(table, ino, attr.size), node.bytes, "bytes of {ino}");
        }

        let names = query::xattr_names(table, ino).unwrap();
        assert!(names.iter().eq(node.xattrs.keys()), "xattrs of {ino}");
        for (name, value) in &node.xattrs {
            let stored = query::xattr(table, ino, name).unwrap();
            assert_eq!(stored.as_ref(), Some(value));
        }

        let stranger = SessionId(0);
        let is_locked = |start, end, mode| {
            let (owner, pid) = (0, 0);
            let range = LockRange {
                owner,
                pid,
                start,
                end,
            };
            let blocking = query::blocking_lock(table, stranger, ino, &range, mode).unwrap();
            let expected = node.is_locked(stranger, &range, mode);
            assert_eq!(blocking.is_some(), expected, "{range:?} of {ino}");
            expected
        };
        if is_locked(0, u64::MAX, LockMode::Exclusive) {
            for byte in 0..=LAST_LOCKED_BYTE {
                is_locked(byte, byte, LockMode::Exclusive);
                is_locked(byte, byte, LockMode::Shared);
            }
        }
    }
}

/// As a mount reads: a window of the extent map at a time.
fn read(table: &MemoryTable, ino: Ino, size: u64) -> Vec<Option<u8>> {
    let (mut bytes, mut offset) = (vec![None; size as usize], 0);
    while offset < u64::MAX {
        let window = query::window(table, ino, offset).unwrap();
        for block in &window.blocks {
            let data = match &block.location {
                Location::Inline { data, .. } => data.clone(),
                Location::Copies(_) | Location::Coded(_) => content(block.id, block.length),
            };
            for extent in window.extents.iter().filter(|one| one.block == block.id) {
                let places = &mut bytes[extent.offset as usize..extent.end() as usize];
                for (place, byte) in places.iter_mut().zip(&data[extent.block_offset as usize..]) {
                    *place = Some(*byte);
                }
            }
        }
        offset = window.end;
    }
    bytes
}
