//! What the shards have in their trash, with the paths that it had.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use anyhow::Result;
use futures_util::future::try_join_all;
use rdfs_common::ids::{Ino, ShardId};
use rdfs_common::inode::{Attr, Kind};
use rdfs_common::router::Router;
use rdfs_common::wire::{
    Call, ListTrash, MAX_TRASH_PER_REQUEST, PurgeTrash, ReviveFiles, ShardRequest, TrashPage,
    Trashed,
};

use crate::admin::answer;
use crate::files::as_path;
use crate::files::paths::Paths;
use crate::progress::recall_claims;

pub struct Item {
    pub trashed: Trashed,
    pub attr: Attr,
    /// By where its directory is now, or was when that was removed.
    pub path: PathBuf,
}

impl Item {
    pub fn bytes(&self) -> u64 {
        match self.attr.kind {
            Kind::Directory => 0,
            _ => self.attr.size,
        }
    }
}

/// The oldest first.
pub async fn read(router: &Router) -> Result<Vec<Item>> {
    recall_claims(router).await;
    let (map, paths) = (router.map(), Paths::new(router.clone()));
    let lists = try_join_all(map.shards.iter().map(|shard| read_shard(router, shard.id))).await?;
    let mut all = Vec::from_iter(lists.into_iter().flatten());
    all.sort_by_key(|(trashed, _)| trashed.id);
    for (trashed, _) in all.iter().filter(|(_, attr)| attr.kind == Kind::Directory) {
        paths.note(trashed.ino, trashed.directory, trashed.name.clone());
    }
    let directories = all.iter().map(|(trashed, _)| trashed.directory).collect();
    paths.learn_directories(directories).await?;
    let item = |(trashed, attr): (Trashed, Attr)| {
        let top = match paths.ascend(trashed.directory, Ino::ROOT) {
            (Ino::ROOT, path) => Path::new("/").join(path),
            // Its directory has left the trash before it.
            (lost, path) => Path::new("/lost+found").join(lost.to_string()).join(path),
        };
        Item {
            path: top.join(as_path(&trashed.name)),
            trashed,
            attr,
        }
    };
    Ok(all.into_iter().map(item).collect())
}

async fn read_shard(router: &Router, shard: ShardId) -> Result<TrashPage> {
    let mut all = TrashPage::new();
    loop {
        let after = all.last().map(|(last, _)| last.id);
        let page = answer(router.ask_shard(shard, ListTrash { after })).await?;
        if page.is_empty() {
            return Ok(all);
        }
        all.extend(page);
    }
}

pub fn why_empty(router: &Router) -> &'static str {
    match router.map().settings.trash_keep().is_zero() {
        true => "the trash is off; turn it on with `rdfs config set trash.keep 7d`",
        false => "the trash has nothing from there",
    }
}

pub async fn purge(router: &Router, items: impl Iterator<Item = &Item>) -> Result<()> {
    let call = |some: &[&Item]| PurgeTrash(some.iter().map(|it| it.trashed.id).collect());
    tell_shards(router, items, call).await
}

pub async fn revive(router: &Router, items: impl Iterator<Item = &Item>) -> Result<()> {
    let call = |some: &[&Item]| ReviveFiles(some.iter().map(|it| it.attr.ino).collect());
    tell_shards(router, items, call).await
}

async fn tell_shards<C: Call<ShardRequest, Reply = ()>>(
    router: &Router,
    items: impl Iterator<Item = &Item>,
    call: impl Fn(&[&Item]) -> C,
) -> Result<()> {
    let mut by_shard = BTreeMap::<ShardId, Vec<&Item>>::new();
    items.for_each(|item| {
        by_shard
            .entry(item.attr.ino.shard())
            .or_default()
            .push(item)
    });
    for (shard, items) in by_shard {
        for some in items.chunks(MAX_TRASH_PER_REQUEST) {
            answer(router.ask_shard(shard, call(some))).await?;
        }
    }
    Ok(())
}
