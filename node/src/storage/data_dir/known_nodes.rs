//! Which cluster the node belongs to and where its nodes are, in a file outside the database.
//!
//! A node whose database is damaged needs to find the others, and all those in its config file
//! may have been retired since.

use std::io;
use std::path::Path;

use rdfs_common::address::Address;
use rdfs_common::ids::DiskId;
use rdfs_common::map::ClusterMap;

use crate::storage::disk::{read_start, replace};

pub(super) const FILE: &str = "known-nodes";
pub(super) const DRAFT_FILE: &str = "known-nodes.new";
const MAX_FILE_BYTES: u64 = 2 << 20;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct KnownNodes {
    /// They tell apart two clusters that were founded with the same credentials.
    founders: Vec<DiskId>,
    pub addresses: Vec<Address>,
}

impl KnownNodes {
    pub fn of(map: &ClusterMap) -> Self {
        Self {
            founders: map.founders.clone(),
            addresses: (map.present_nodes().map(|node| node.address.clone())).collect(),
        }
    }

    /// Knows none if the file is missing or unreadable.
    pub fn read(data: &Path) -> Self {
        let bytes = read_start(&data.join(FILE), MAX_FILE_BYTES).unwrap_or_default();
        let text = String::from_utf8(bytes).unwrap_or_default();
        let values = |key| text.lines().filter_map(move |line| line.strip_prefix(key));
        Self {
            founders: Vec::from_iter(values("founder ").flat_map(str::parse).map(DiskId)),
            addresses: values("node ").flat_map(str::parse).collect(),
        }
    }

    /// It blocks.
    pub fn write(&self, data: &Path) -> io::Result<()> {
        let founders = self.founders.iter().map(|it| format!("founder {it}\n"));
        let nodes = self.addresses.iter().map(|it| format!("node {it}\n"));
        let text = String::from_iter(founders.chain(nodes));
        replace(&data.join(FILE), &data.join(DRAFT_FILE), text.as_bytes())
    }

    pub fn may_belong_to(&self, map: &ClusterMap) -> bool {
        self.founders.is_empty() || self.founders == map.founders
    }
}
