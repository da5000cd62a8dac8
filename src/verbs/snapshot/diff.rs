//! `rdfs snapshot diff`

use std::collections::HashMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Kind;
use rdfs_common::router::Router;
use serde_json::json;

use super::catalog;
use crate::files::difference::{Difference, Link};
use crate::files::paths::Paths;
use crate::{Globals, cluster_path, files, output};

#[derive(Args)]
pub struct Diff {
    /// The snapshot to compare with, usually the earlier
    from: OsString,
    /// The other snapshot
    to: OsString,
    /// Only what is at or below this path
    path: Option<PathBuf>,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Row {
    path: PathBuf,
    change: Change,
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Change {
    Removed,
    Added,
    RenamedFrom(PathBuf),
    Modified,
}

impl Change {
    fn word(&self) -> &'static str {
        match self {
            Self::Removed => "removed",
            Self::Added => "added",
            Self::RenamedFrom(_) => "renamed",
            Self::Modified => "modified",
        }
    }

    fn from(&self) -> Option<&Path> {
        match self {
            Self::RenamedFrom(from) => Some(from),
            _ => None,
        }
    }
}

impl Diff {
    pub async fn run(self, router: &Router, globals: &Globals) -> Result<()> {
        let catalog = catalog::read(router).await?;
        let (from, to) = (
            catalog::find(&catalog, &self.from)?,
            catalog::find(&catalog, &self.to)?,
        );
        let scope = match &self.path {
            Some(path) => cluster_path::of_entry(path, &globals.config)?,
            None => "/".into(),
        };
        let has_scope = async |id| files::resolve(&files::of_snapshot(router, id), &scope).await;
        ensure!(
            has_scope(to.id).await?.is_some() || has_scope(from.id).await?.is_some(),
            "neither snapshot has {}",
            scope.display()
        );
        let mut rows = match from.id <= to.id {
            true => rows(&Difference::between(router, &from, &to).await?, false).await?,
            false => rows(&Difference::between(router, &to, &from).await?, true).await?,
        };
        rows.retain(|row| match row.change.from() {
            // A directory that is renamed takes all below it along.
            Some(from) => ([from, &row.path].iter())
                .any(|path| path.starts_with(&scope) || scope.starts_with(path)),
            None => row.path.starts_with(&scope),
        });
        rows.sort();
        print(&rows, globals.json)
    }
}

/// With `is_backwards`, what leads from the later snapshot to the earlier.
async fn rows(difference: &Difference, is_backwards: bool) -> Result<Vec<Row>> {
    let mut sides = [
        (&difference.removed, &difference.old_paths),
        (&difference.added, &difference.new_paths),
    ];
    let changed = difference.changed.iter();
    let news = changed.filter(|it| !(it.is_only_times && it.attr.kind == Kind::Directory));
    let modified = Vec::from_iter(news.map(|it| it.attr));
    if is_backwards {
        sides.reverse();
        difference.old_paths.learn(&modified).await?;
    }
    let [(removed, old_paths), (added, new_paths)] = sides;
    let path = |paths: &Paths, link: &Link| {
        let path = paths.of_name(link.directory, &link.name, Ino::ROOT)?;
        Some(Path::new("/").join(path))
    };
    let (mut gone, mut rows) = (HashMap::<Ino, Vec<PathBuf>>::new(), Vec::new());
    for link in removed {
        (gone.entry(link.entry.ino).or_default()).extend(path(old_paths, link));
    }
    for link in added {
        let from = gone.get_mut(&link.entry.ino).and_then(Vec::pop);
        match (path(new_paths, link), from) {
            (Some(path), Some(from)) if path == from => {}
            (path, from) => rows.extend(path.map(|path| Row {
                path,
                change: from.map_or(Change::Added, Change::RenamedFrom),
            })),
        }
    }
    let row = |change: fn() -> Change| {
        move |path| Row {
            path,
            change: change(),
        }
    };
    rows.extend(gone.into_values().flatten().map(row(|| Change::Removed)));
    let paths = modified
        .iter()
        .flat_map(|it| new_paths.of_inode(it.ino, Ino::ROOT));
    let paths = paths.map(|path| Path::new("/").join(path));
    rows.extend(paths.map(row(|| Change::Modified)));
    Ok(merge_replaced(rows))
}

/// An editor saves a file by putting a new one in its place, which to its user is a modification.
fn merge_replaced(mut rows: Vec<Row>) -> Vec<Row> {
    rows.sort();
    rows.dedup_by(|later, earlier| {
        let is_same_path = later.path == earlier.path;
        match (&earlier.change, &later.change) {
            (Change::Removed, Change::Added) if is_same_path => earlier.change = Change::Modified,
            (Change::Added | Change::Modified, Change::Modified) if is_same_path => {}
            _ => return false,
        }
        true
    });
    rows
}

fn print(rows: &[Row], as_json: bool) -> Result<()> {
    if as_json {
        let change = |Row { path, change }: &Row| {
            let from = change.from().map(Path::to_string_lossy);
            json!({ "path": path.to_string_lossy(), "change": change.word(), "from": from })
        };
        return output::json(&json!({ "changes": Vec::from_iter(rows.iter().map(change)) }));
    }
    rows.iter().try_for_each(|Row { path, change }| {
        let from = (change.from()).map_or(String::new(), |from| format!("{} -> ", from.display()));
        output::line(format!("{:8}  {from}{}", change.word(), path.display()))
    })
}
