//! A node's data directory: which node of which cluster owns it, and its disk id.

mod identity;
mod kept;
mod known_nodes;
mod mount_point;
pub mod salvage;
#[cfg(test)]
mod tests;

use rdfs_common::level::Level;
use std::io::{self, ErrorKind};
use std::path::{Path, PathBuf};

use rdfs_common::ids::{DiskId, NodeId};
use thiserror::Error;

use self::identity::{DRAFT_FILE, Identity};
pub use self::identity::{FORMAT, NEWEST_FORMAT};
pub use self::kept::Kept;
pub use self::known_nodes::KnownNodes;
pub use self::mount_point::MountNotes;
use super::database::{Database, DatabaseError};
use super::disk::{Access, File, Scope, disk, unless_missing};

const BLOCKS: &str = "blocks";
const DATABASE: &str = "database";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Owner {
    pub cluster_id: [u8; 16],
    pub node: NodeId,
    pub name: String,
}

#[derive(Debug, Error)]
pub enum DataDirError {
    #[error("the data directory {0} is in use by another process")]
    InUse(PathBuf),
    #[error("the data directory {path} belongs to node {name} (number {node}), not to this one")]
    OtherNode {
        path: PathBuf,
        name: String,
        node: NodeId,
    },
    #[error("the data directory {0} belongs to another cluster")]
    OtherCluster(PathBuf),
    #[error(
        "the data directory {path} has format {format}, and this rdfs knows none above {NEWEST_FORMAT}: \
         upgrade rdfs"
    )]
    NewerFormat { path: PathBuf, format: u32 },
    #[error("{0} is neither empty nor an rdfs data directory: choose an empty directory")]
    Foreign(PathBuf),
    #[error("{0} is damaged, so the data directory's owner is unknown")]
    DamagedIdentity(PathBuf),
    #[error(
        "the data directory {path} was on a disk mounted at {point}, and nothing is mounted there \
         now: mount that disk, or its replacement. To rebuild this node without one, remove {notes}"
    )]
    NotMounted {
        path: PathBuf,
        point: PathBuf,
        notes: String,
    },
    #[error("cannot use {path}: {cause}")]
    Io { path: PathBuf, cause: io::Error },
    #[error(transparent)]
    Database(#[from] DatabaseError),
}

/// An exclusive hold on a data directory.
#[derive(Debug)]
pub struct DataDir {
    path: PathBuf,
    identity: Identity,
    /// The lock is on the directory itself, so taking it leaves no trace in one that is refused.
    directory: Box<dyn File>,
}

impl DataDir {
    /// Opens the directory, and sets it up if it is missing or empty.
    ///
    /// A database that has vanished is never made again under the same [`DiskId`]:
    /// [`Database::open`] reports it as corruption, and [`Self::start_over`] is the way on.
    pub fn open(path: impl AsRef<Path>, owner: &Owner) -> Result<Self, DataDirError> {
        Self::open_among(path.as_ref(), owner, &[])
    }

    /// Like [`Self::open`], but it also accepts a directory in which only block files are left. The
    /// operator must have confirmed that they are this cluster's.
    pub fn open_salvaged(path: &Path, owner: &Owner) -> Result<Self, DataDirError> {
        Self::open_among(
            path,
            owner,
            &[BLOCKS, known_nodes::FILE, known_nodes::DRAFT_FILE],
        )
    }

    fn open_among(path: &Path, owner: &Owner, leftovers: &[&str]) -> Result<Self, DataDirError> {
        create_directory(path).map_err(at(path))?;
        let directory = disk().open(path, Access::Read).map_err(at(path))?;
        match directory.lock() {
            Err(error) if error.kind() == ErrorKind::WouldBlock => {
                return Err(DataDirError::InUse(path.to_owned()));
            }
            locked => locked.map_err(at(path))?,
        }
        let identity = match Identity::read(path)? {
            Some(identity) => identity.require_owner(path, owner)?,
            None if is_unused(path, leftovers).map_err(at(path))? => new_identity(path, owner)?,
            None => return Err(DataDirError::Foreign(path.to_owned())),
        };
        let mut this = Self {
            path: path.to_owned(),
            identity,
            directory,
        };
        if !this.identity.has_database {
            this.create_database(this.identity.clone())?;
        }
        create_directory(&this.blocks_path()).map_err(at(&this.blocks_path()))?;
        Ok(this)
    }

    pub fn disk(&self) -> DiskId {
        self.identity.disk
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn blocks_path(&self) -> PathBuf {
        self.path.join(BLOCKS)
    }

    pub fn database_path(&self) -> PathBuf {
        self.path.join(DATABASE)
    }

    /// Sets the database aside and becomes a new disk with an empty one. Blocks are left alone,
    /// and so are databases set aside before: one may hold the last copy of something. The
    /// database must not be open.
    ///
    /// A crash half-way leaves either the old disk, perhaps with its database reported missing,
    /// or the new one.
    pub fn start_over(&mut self) -> Result<(), DataDirError> {
        let identity = new_identity(&self.path, &self.identity.owner)?;
        let (database, old) = (self.database_path(), self.path_for(Kept::Database));
        if (unless_missing(disk().stat(&database)).map_err(at(&database))?).is_some() {
            disk().rename(&database, &old).map_err(at(&database))?;
            self.directory.sync(Scope::Whole).map_err(at(&self.path))?;
        }
        self.create_database(identity)
    }

    /// Nobody learns of a disk before its identity says that it has a database, so until then
    /// whatever a crash has left can be thrown away.
    fn create_database(&mut self, mut identity: Identity) -> Result<(), DataDirError> {
        identity.write(&self.path)?;
        let database = self.database_path();
        unless_missing(disk().remove_tree(&database)).map_err(at(&database))?;
        Database::create(&database, identity.disk)?;
        self.directory.sync(Scope::Whole).map_err(at(&self.path))?;
        identity.has_database = true;
        identity.write(&self.path)?;
        self.identity = identity;
        Ok(())
    }
}

/// Makes builds that do not know this level refuse the directory untouched. They would take its new
/// records for damage. The caller has the directory open.
pub fn mark_level(path: &Path, Level(format): Level) -> Result<(), DataDirError> {
    match Identity::read(path)? {
        Some(identity) if identity.format < format => Identity { format, ..identity }.write(path),
        Some(_) => Ok(()),
        None => Err(DataDirError::DamagedIdentity(path.join(identity::FILE))),
    }
}

fn new_identity(path: &Path, owner: &Owner) -> Result<Identity, DataDirError> {
    let mut random = [0; 8];
    // The C library's, which a simulation replaces.
    getrandom::fill(&mut random).map_err(|error| at(path)(io::Error::other(error.to_string())))?;
    Ok(Identity {
        format: FORMAT,
        owner: owner.clone(),
        disk: DiskId::new(owner.node, u64::from_le_bytes(random)),
        has_database: false,
    })
}

fn is_unused(path: &Path, leftovers: &[&str]) -> io::Result<bool> {
    for entry in disk().list(path)? {
        let name = entry?.name;
        if name != "lost+found" && name != DRAFT_FILE && !leftovers.iter().any(|left| name == *left)
        {
            return Ok(false);
        }
    }
    Ok(true)
}

/// Creates the directory and its missing ancestors, so that they outlast a power failure.
fn create_directory(path: &Path) -> io::Result<()> {
    match disk().stat(path) {
        Ok(found) if found.is_directory => return Ok(()),
        Ok(_) => return Err(ErrorKind::NotADirectory.into()),
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        Err(_) => {}
    }
    disk().create_directory(path, 0o700)?;
    for ancestor in disk().resolve(path)?.ancestors().skip(1) {
        // An ancestor that cannot be read was not made here.
        if let Ok(ancestor) = disk().open(ancestor, Access::Read) {
            match ancestor.sync(Scope::Whole) {
                // Read-only file systems have no sync.
                Err(error) if error.kind() == ErrorKind::InvalidInput => {}
                synced => synced?,
            }
        }
    }
    Ok(())
}

fn at(path: &Path) -> impl Fn(io::Error) -> DataDirError + use<> {
    let path = path.to_owned();
    move |cause| DataDirError::Io {
        path: path.clone(),
        cause,
    }
}
