//! What `fsck` concludes from scanning a live file system, what it may fix, and when recovered
//! shards may delete blocks again.
//!
//! A scan reads one shard after another while programs go on working, so it can see a fault that
//! never existed. A fault counts only if several scans see exactly the same one.

mod fixes;
mod scan;
#[cfg(test)]
mod tests;
mod trees;

use std::collections::BTreeSet;

use rdfs_common::ids::Ino;
use rdfs_common::map::ClusterMap;
use rdfs_common::wire::admin::Mend;
use thiserror::Error;

pub use self::scan::{Fault, FaultKind, Link, Scan};

const SCANS_TO_CONFIRM: usize = 3;
/// The longest chain is to take a Fat-Btree apart in three steps, cut a loop, make /lost+found,
/// name the directory, and set its parent.
pub const MAX_FIX_ROUNDS: usize = 12;

pub struct Findings {
    last: Scan,
    scans: usize,
    /// Seen in every scan.
    faults: BTreeSet<Fault>,
    /// The inodes that had some fault in every scan, though perhaps not the same one.
    suspects: BTreeSet<Ino>,
}

/// The scan missed a shard, or a recovery has since replaced the state that it read.
#[derive(Clone, Copy, Debug, Error, PartialEq, Eq)]
#[error("a shard was added or recovered during the check")]
pub struct StaleScan;

/// Why recovered shards must go on keeping the blocks that they no longer list.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum KeepBlocks {
    Faults,
    UncheckedInodes,
    StaleScan,
}

impl Findings {
    pub fn new(first: Scan) -> Self {
        let faults = first.faults();
        Self {
            suspects: faults.iter().map(|fault| fault.ino).collect(),
            faults,
            last: first,
            scans: 1,
        }
    }

    pub fn needs_another_scan(&self) -> bool {
        !self.suspects.is_empty() && self.scans < SCANS_TO_CONFIRM
    }

    pub fn add(&mut self, scan: Scan) {
        // The earlier scans could not have seen this one's faults.
        if !scan.is_of_same_shards(&self.last) {
            *self = Self::new(scan);
            return;
        }
        let mut faults = scan.faults();
        let suspects = faults.iter().map(|fault| fault.ino).collect();
        self.suspects = &self.suspects & &suspects;
        faults.retain(|fault| fault.forms().any(|form| self.faults.contains(&form)));
        (self.faults, self.last) = (faults, scan);
        self.scans += 1;
    }

    pub fn scan(&self) -> &Scan {
        &self.last
    }

    pub fn faults(&self) -> &BTreeSet<Fault> {
        &self.faults
    }

    /// The inodes that looked wrong in every scan, but changed in between.
    pub fn unchecked(&self) -> BTreeSet<Ino> {
        &self.suspects - &self.faults.iter().map(|fault| fault.ino).collect()
    }

    pub fn has_fixes(&self) -> bool {
        !self.last.fixes(&self.faults).is_empty()
    }

    /// One round of fixes, after which the file system must be scanned again. `map` must come from
    /// the map's leader, after the scan: the names in a shard that was missed were not counted.
    pub fn fixes(&self, map: &ClusterMap) -> Result<Vec<Mend>, StaleScan> {
        (self.last.covers(map))
            .then(|| self.last.fixes(&self.faults))
            .ok_or(StaleScan)
    }

    /// `map` must come from the map's leader, after the scan.
    pub fn may_resume_deletion(
        &self,
        map: &ClusterMap,
        accept_loss: bool,
    ) -> Result<(), KeepBlocks> {
        if !self.last.covers(map) {
            Err(KeepBlocks::StaleScan)
        } else if accept_loss || self.suspects.is_empty() {
            Ok(())
        } else if self.faults.is_empty() {
            Err(KeepBlocks::UncheckedInodes)
        } else {
            Err(KeepBlocks::Faults)
        }
    }
}
