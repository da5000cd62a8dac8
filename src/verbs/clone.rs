//! `rdfs clone`

use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use clap::Args;
use rdfs_common::inode::Kind;
use rdfs_common::units::format_size;
use rdfs_fuse_client::fs::Fs;

use crate::files::copying::{Copied, Copier, Order};
use crate::{Globals, admin, cluster_path, files, output};

const EXAMPLES: &str = "\
The clone shares the data of its source, and takes space only as either is changed. It keeps owners,
modes, times, xattrs, holes and hard links, and gets its name once it is complete. Each file is
cloned as it is when its turn comes; for a whole tree as of one instant, use `rdfs snapshot restore --to`.

Examples:
  rdfs clone /images/base.img /images/test.img
  rdfs clone /mnt/rdfs/dataset /mnt/rdfs/dataset-2";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct CloneTree {
    /// A file or a directory: from the file system's root, or under a local mount
    source: PathBuf,
    /// The path of the clone, which must not exist
    target: PathBuf,
}

impl CloneTree {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let source = cluster_path::from_root(&self.source, &globals.config)?;
        let target = cluster_path::of_entry(&self.target, &globals.config)?;
        let router = admin::connect_at_level_2(&globals.config, "clones").await?;
        let copied =
            files::with_live(&router, async |fs| clone(fs, &source, &target).await).await?;
        if globals.json {
            return output::json(&copied);
        }
        output::line(format!(
            "cloned {} to {}: {} files, sharing {}",
            source.display(),
            target.display(),
            copied.files,
            format_size(copied.bytes)
        ))
    }
}

async fn clone(fs: &Arc<Fs>, from: &Path, to: &Path) -> Result<Copied> {
    let missing = |path: &Path| format!("{}: no such file or directory", path.display());
    let source = (files::resolve(fs, from).await?).with_context(|| missing(from))?;
    let (parent, name) = match to.parent().zip(to.file_name()) {
        Some(parts) if files::resolve(fs, to).await?.is_none() => parts,
        _ => bail!("{} exists already", to.display()),
    };
    ensure!(
        source.kind != Kind::Directory || !to.starts_with(from),
        "cannot clone {} into itself",
        from.display()
    );
    let order = Order {
        source,
        directory: (files::resolve(fs, parent)
            .await?
            .with_context(|| missing(parent))?)
        .ino,
        name: files::name(name),
        replaces: None,
    };
    let copier = Copier::new(fs.clone(), fs.clone());
    let failed = || format!("cannot clone to {}", to.display());
    copier.copy(&[order]).await.with_context(failed)?;
    Ok(copier.copied())
}
