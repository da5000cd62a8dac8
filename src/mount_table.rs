//! What is mounted where, learnt without touching any mount, since one may be dead or waiting.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rdfs_fuse_client::Device;

const MOUNTINFO: &str = "/proc/self/mountinfo";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Mounted {
    id: u64,
    parent_id: u64,
    pub device: Device,
    /// The directory of the file system that shows here: `/`, except for a bind mount.
    pub root: PathBuf,
    pub mountpoint: PathBuf,
    pub source: OsString,
    /// The type of the file system.
    pub kind: String,
    pub is_rdfs: bool,
    /// For a FUSE mount, the user who mounted it.
    pub owner: Option<u32>,
    /// For a FUSE mount without `allow_other`, the only user who can use it.
    pub private_to: Option<Owner>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Owner {
    pub uid: u32,
    pub gid: u32,
}

/// Oldest first.
pub struct MountTable(Vec<Mounted>);

impl MountTable {
    pub fn read() -> Result<Self> {
        let text = std::fs::read(MOUNTINFO).with_context(|| format!("cannot read {MOUNTINFO}"))?;
        Ok(Self::parse(&text))
    }

    pub fn parse(text: &[u8]) -> Self {
        let lines = text.split(|&byte| byte == b'\n');
        Self(lines.filter_map(parse_line).collect())
    }

    pub fn rdfs_mounts(&self) -> impl Iterator<Item = &Mounted> {
        self.0.iter().filter(|mounted| mounted.is_rdfs)
    }

    fn holding(&self, path: &Path) -> Option<&Mounted> {
        (self.0.iter())
            .filter(|mounted| path.starts_with(&mounted.mountpoint))
            .max_by_key(|mounted| mounted.mountpoint.as_os_str().len())
    }

    /// The rdfs mount that a resolved path lies in.
    pub fn rdfs_holding(&self, path: &Path) -> Option<&Mounted> {
        self.holding(path).filter(|mounted| mounted.is_rdfs)
    }

    pub fn at(&self, mountpoint: &Path) -> Option<&Mounted> {
        (self.holding(mountpoint)).filter(|mounted| mounted.mountpoint == mountpoint)
    }

    pub fn mounted_inside(&self, outer: &Mounted) -> Option<&Mounted> {
        self.0.iter().find(|inner| inner.parent_id == outer.id)
    }

    pub fn mounted_below(&self, path: &Path) -> Option<&Mounted> {
        (self.0.iter()).find(|it| it.mountpoint.starts_with(path) && it.mountpoint != path)
    }

    pub fn rdfs_at(&self, mountpoint: &Path) -> Option<&Mounted> {
        self.at(mountpoint).filter(|mounted| mounted.is_rdfs)
    }
}

/// Makes a path absolute and follows its links, as far as it exists and answers.
pub fn resolve(path: &Path) -> Result<PathBuf> {
    let path = std::path::absolute(path).with_context(|| format!("cannot find {path:?}"))?;
    let resolved = path.ancestors().find_map(|known| {
        let mut resolved = known.canonicalize().ok()?;
        resolved.extend(path.strip_prefix(known).ok()?);
        Some(resolved)
    });
    Ok(resolved.unwrap_or(path))
}

fn parse_line(line: &[u8]) -> Option<Mounted> {
    let mut fields = line.split(|&byte| byte == b' ');
    let mut text = || str::from_utf8(fields.next()?).ok();
    let (id, parent_id) = (text()?.parse().ok()?, text()?.parse().ok()?);
    let (major, minor) = text()?.split_once(':')?;
    let (major, minor) = (major.parse().ok()?, minor.parse().ok()?);
    let (root, mountpoint) = (fields.next()?, fields.next()?);
    fields.find(|field| *field == b"-")?;
    let (kind, source) = (fields.next()?, fields.next()?);
    let options = fields.next().unwrap_or_default();
    Some(Mounted {
        id,
        parent_id,
        device: Device { major, minor },
        root: unescape(root).into(),
        mountpoint: unescape(mountpoint).into(),
        source: unescape(source),
        is_rdfs: kind == b"fuse.rdfs",
        kind: String::from_utf8_lossy(kind).into(),
        owner: number_in(options, "user_id="),
        private_to: private_owner(options),
    })
}

fn number_in(options: &[u8], name: &str) -> Option<u32> {
    (str::from_utf8(options).ok()?.split(','))
        .find_map(|option| option.strip_prefix(name)?.parse().ok())
}

fn private_owner(options: &[u8]) -> Option<Owner> {
    let (uid, gid) = (
        number_in(options, "user_id=")?,
        number_in(options, "group_id=")?,
    );
    let is_shared = (options.split(|&byte| byte == b',')).any(|option| option == b"allow_other");
    (!is_shared).then_some(Owner { uid, gid })
}

/// The kernel writes spaces and the like as a backslash and three octal digits.
fn unescape(mut field: &[u8]) -> OsString {
    let mut bytes = Vec::new();
    loop {
        let (byte, rest) = match *field {
            [
                b'\\',
                a @ b'0'..=b'3',
                b @ b'0'..=b'7',
                c @ b'0'..=b'7',
                ref rest @ ..,
            ] => ((a - b'0') << 6 | (b - b'0') << 3 | (c - b'0'), rest),
            [byte, ref rest @ ..] => (byte, rest),
            [] => return OsString::from_vec(bytes),
        };
        bytes.push(byte);
        field = rest;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_mount_without_allow_other_is_private() {
        let owner = Owner { uid: 7, gid: 8 };
        assert_eq!(private_owner(b"rw,user_id=7,group_id=8"), Some(owner));
        assert_eq!(private_owner(b"rw,user_id=7,group_id=8,allow_other"), None);
    }

    #[test]
    fn a_path_belongs_to_the_innermost_mount() {
        let table = MountTable::parse(
            b"1 0 8:1 / / rw shared:1 - ext4 /dev/sda1 rw\n\
              2 1 0:9 / /my\\040mnt rw - fuse.rdfs host:/a\\040b rw\n\
              3 2 0:8 / /my\\040mnt/tmp rw - tmpfs tmpfs rw\n",
        );
        let source = |path| Some(table.rdfs_holding(Path::new(path))?.source.clone());
        assert_eq!(source("/my mnt/file"), Some("host:/a b".into()));
        assert_eq!(source("/my mnt/tmp/file"), None);
        assert_eq!(source("/my mnt2"), None);
    }
}
