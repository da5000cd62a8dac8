//! Turns the PATH of a command into a path from the file system's root.

use std::path::{Component, Path, PathBuf};

use anyhow::{Result, ensure};

use crate::admin;
use crate::failure::hinted;
use crate::mount_table::{self, MountTable, Mounted};
use crate::verbs::mount::source::{Cluster, Source};

/// A path under a local mount means that file. Any other path is from the file system's root.
pub fn from_root(path: &Path, admin_file: &Path) -> Result<PathBuf> {
    let (table, local) = (MountTable::read()?, mount_table::resolve(path)?);
    let rooted = match table.rdfs_holding(&local) {
        Some(mounted) => {
            let source = Source::parse(&mounted.source)?;
            if is_foreign(&source, admin_file) {
                let (path, admin_file) = (path.display(), admin_file.display());
                return Err(hinted(
                    format_args!(
                        "{path} is on a mount of another cluster, not the one in {admin_file}"
                    ),
                    "name that cluster's admin.toml with `-c FILE`",
                ));
            }
            path_in_cluster(mounted, &source, &local)?
        }
        None => Path::new("/").join(path),
    };
    ensure!(
        !rooted.components().any(|name| name == Component::ParentDir),
        "{}: a path from the file system's root must not contain `..`",
        path.display()
    );
    Ok(rooted.components().collect())
}

/// Like [`from_root`], but for a symbolic link it is the link's own path.
pub fn of_entry(path: &Path, admin_file: &Path) -> Result<PathBuf> {
    match (path.parent(), path.file_name()) {
        (Some(parent), Some(name)) if path.is_symlink() => {
            let directory = mount_table::resolve(&Path::new(".").join(parent))?;
            match MountTable::read()?.rdfs_holding(&directory) {
                Some(_) => Ok(from_root(&directory, admin_file)?.join(name)),
                None => from_root(path, admin_file),
            }
        }
        _ => from_root(path, admin_file),
    }
}

fn path_in_cluster(mounted: &Mounted, source: &Source, local: &Path) -> Result<PathBuf> {
    let bound = mounted.root.strip_prefix("/")?;
    let inner = local.strip_prefix(&mounted.mountpoint)?;
    Ok(source.subdirectory.join(bound).join(inner))
}

/// If the mount's credentials cannot be read, it is assumed to be of this cluster.
fn is_foreign(source: &Source, admin_file: &Path) -> bool {
    let id = |file: &Path| Some(admin::load(file).ok()?.1.cluster_id());
    match &source.cluster {
        Cluster::File(file) => (id(file).zip(id(admin_file))).is_some_and(|(a, b)| a != b),
        Cluster::Hosts(_) => false,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_under_a_bound_subdirectory_mount_counts_from_the_real_root() {
        let table = MountTable::parse(b"2 1 0:9 /bound /mnt rw - fuse.rdfs [::1]:7:/sub rw");
        let local = Path::new("/mnt/a/b");
        let mounted = table.rdfs_holding(local).unwrap();
        let source = Source::parse(&mounted.source).unwrap();
        assert_eq!(
            path_in_cluster(mounted, &source, local).unwrap(),
            Path::new("/sub/bound/a/b")
        );
    }
}
