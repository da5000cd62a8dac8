//! Makes the model's calls on a real mount. These run in the daemon.

use std::sync::Arc;

use bytes::Bytes;
use rdfs_common::ids::Ino;
use rdfs_common::inode::{Kind, Name};
use rdfs_common::wire::{AttrChange, FsError};
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::{Access, Fs};

use super::model::{Call, Data, Inode, Place, Reply, Tree};
use crate::workloads::calls::{Directory, File, create, list, name, read_file, walk};

const LABEL: Name = Name::from_static(b"user.label");

pub async fn perform(fs: Arc<Fs>, call: Call) -> Result<Reply, Error> {
    use FsError::{Exists, Gone, Invalid, IsDirectory, NotDirectory, NotEmpty, NotFound};
    match attempt(&fs, call).await {
        Err(Error::Fs(
            NotFound | Exists | NotDirectory | IsDirectory | NotEmpty | Invalid | Gone,
        )) => Ok(Reply::Refused),
        result => result,
    }
}

fn letter(name: &Name) -> char {
    name.first().map_or('?', |byte| char::from(*byte))
}

async fn attempt(fs: &Arc<Fs>, call: Call) -> Result<Reply, Error> {
    let named = |(directory, letter): Place| (directory, name(letter));
    match call {
        Call::Lookup(place) => {
            let attr = fs.lookup(place.0, &name(place.1)).await?;
            let of_file = |count: u64| {
                if attr.kind == Kind::File {
                    count as usize
                } else {
                    0
                }
            };
            let (size, links) = (of_file(attr.size), of_file(attr.nlink.into()));
            return Ok(Reply::Found {
                ino: attr.ino,
                size,
                links,
                mode: attr.mode,
            });
        }
        Call::List(ino) => {
            let entries = list(fs, ino).await?.into_iter();
            return Ok(Reply::Listed(
                entries.map(|(name, it)| (letter(&name), it.ino)).collect(),
            ));
        }
        Call::Read(ino) => return Ok(Reply::Read(Data(read_file(fs, ino).await?))),
        Call::Create {
            place,
            is_directory,
        } => {
            let kind = if is_directory {
                Kind::Directory
            } else {
                Kind::File
            };
            return create(fs, place.0, name(place.1), kind)
                .await
                .map(Reply::Made);
        }
        Call::Remove {
            place,
            is_directory,
        } => fs.remove(place.0, name(place.1), is_directory).await?,
        Call::Rename { from, to, mode } => fs.rename(named(from), named(to), mode).await?,
        Call::Link(ino, place) => drop(fs.link(ino, place.0, name(place.1)).await?),
        Call::Write {
            ino,
            offset,
            data,
            syncs,
        } => {
            let file =
                File::open(fs, ino, offset.map_or(Access::Append, |_| Access::Write)).await?;
            file.write(offset.map(|it| it as u64), &data.0).await?;
            if syncs {
                file.sync().await?;
            }
            file.close().await?;
        }
        Call::Truncate(ino, size) => {
            let change = AttrChange {
                size: Some(size as u64),
                ..AttrChange::default()
            };
            fs.set_attr(ino, change).await?;
        }
        Call::Punch {
            ino,
            offset,
            length,
        } => {
            let file = File::open(fs, ino, Access::Write).await?;
            fs.allocate(file.handle, offset as u64, length as u64, true, true)
                .await?;
        }
        Call::Chmod(ino, mode) => {
            fs.set_attr(
                ino,
                AttrChange {
                    mode: Some(mode),
                    ..AttrChange::default()
                },
            )
            .await?;
        }
        Call::Label(ino, label) => {
            fs.set_xattr(ino, LABEL, Some(Bytes::from(vec![label])), None)
                .await?
        }
        Call::SyncDirectory(ino) => Directory::open(fs, ino).await?.sync().await?,
    }
    Ok(Reply::Done)
}

/// Reads all that is below the roots. Also returns the link count of each file.
pub async fn read_tree(fs: Arc<Fs>, roots: Vec<Ino>) -> Result<(Tree, Vec<(Ino, usize)>), Error> {
    let (mut tree, mut links) = (Tree::default(), Vec::new());
    for root in &roots {
        for (directory, name, entry) in walk(&fs, *root).await? {
            tree.names.insert((directory, letter(&name)), entry.ino);
            let (attr, is_file) = (fs.stat(entry.ino).await?, entry.kind == Kind::File);
            let data = match is_file {
                true => Some(Data(read_file(&fs, entry.ino).await?)),
                false => None,
            };
            let label = match fs.get_xattr(entry.ino, LABEL).await {
                Err(Error::Fs(FsError::NoAttribute)) => None,
                value => value?.first().copied(),
            };
            links.extend(is_file.then_some((entry.ino, attr.nlink as usize)));
            tree.inodes.insert(
                entry.ino,
                Inode {
                    data,
                    mode: attr.mode,
                    label,
                },
            );
        }
    }
    tree.roots = roots;
    Ok((tree, links))
}
