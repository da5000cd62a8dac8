//! The text file that says whose a data directory is.

use std::io::ErrorKind;
use std::path::Path;

use rdfs_common::ids::{DiskId, NodeId};
use rdfs_common::level::Level;

use super::{DataDirError, Owner, at};
use crate::storage::disk::{read_start, replace, sync_directory};

/// That of a new data directory, until its node hears of the cluster's level.
pub const FORMAT: u32 = 1;
pub const NEWEST_FORMAT: u32 = Level::TOP.0;
pub const FILE: &str = "rdfs-identity";
pub const DRAFT_FILE: &str = "rdfs-identity.new";
const MAX_FILE_BYTES: u64 = 64 << 10;

#[derive(Clone, Debug)]
pub struct Identity {
    pub format: u32,
    pub owner: Owner,
    pub disk: DiskId,
    /// False while the database is being made.
    pub has_database: bool,
}

impl Identity {
    pub fn read(directory: &Path) -> Result<Option<Self>, DataDirError> {
        let path = directory.join(FILE);
        let bytes = match read_start(&path, MAX_FILE_BYTES) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            read => read.map_err(at(&path))?,
        };
        let text = String::from_utf8_lossy(&bytes);
        match field(&text, "format").and_then(|format| format.parse().ok()) {
            Some(format) if format > NEWEST_FORMAT => {
                let path = directory.to_owned();
                return Err(DataDirError::NewerFormat { path, format });
            }
            Some(FORMAT..) => {}
            _ => return Err(DataDirError::DamagedIdentity(path)),
        }
        let identity = Self::parse(&text).ok_or(DataDirError::DamagedIdentity(path))?;
        Ok(Some(identity))
    }

    fn parse(text: &str) -> Option<Self> {
        let cluster = u128::from_str_radix(field(text, "cluster")?, 16).ok()?;
        let identity = Self {
            format: field(text, "format")?.parse().ok()?,
            owner: Owner {
                cluster_id: cluster.to_be_bytes(),
                node: NodeId(field(text, "node")?.parse().ok()?),
                name: field(text, "name")?.to_owned(),
            },
            disk: DiskId(field(text, "disk")?.parse().ok()?),
            has_database: match field(text, "database")? {
                "ready" => true,
                "unfinished" => false,
                _ => return None,
            },
        };
        (identity.disk.node() == identity.owner.node).then_some(identity)
    }

    pub fn require_owner(self, directory: &Path, owner: &Owner) -> Result<Self, DataDirError> {
        let path = directory.to_owned();
        if self.owner.cluster_id != owner.cluster_id {
            return Err(DataDirError::OtherCluster(path));
        }
        if self.owner.node != owner.node {
            let Owner { name, node, .. } = self.owner;
            return Err(DataDirError::OtherNode { path, name, node });
        }
        Ok(self)
    }

    /// Replaces the file atomically and durably.
    pub fn write(&self, directory: &Path) -> Result<(), DataDirError> {
        let text = format!(
            "# Whose rdfs data directory this is. Do not edit or copy it.\n\
             format = {}\n\
             cluster = {:032x}\n\
             node = {}\n\
             name = {}\n\
             disk = {}\n\
             database = {}\n",
            self.format,
            u128::from_be_bytes(self.owner.cluster_id),
            self.owner.node,
            self.owner.name.replace(char::is_control, " "),
            self.disk,
            if self.has_database {
                "ready"
            } else {
                "unfinished"
            },
        );
        let (file, draft) = (directory.join(FILE), directory.join(DRAFT_FILE));
        (replace(&file, &draft, text.as_bytes()).and_then(|()| sync_directory(directory)))
            .map_err(at(directory))
    }
}

fn field<'a>(text: &'a str, name: &str) -> Option<&'a str> {
    text.lines()
        .filter_map(|line| line.split_once('='))
        .find_map(|(key, value)| (key.trim() == name).then(|| value.trim()))
}
