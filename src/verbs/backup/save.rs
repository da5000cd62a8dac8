//! `rdfs backup save`

use std::fs::File;
use std::io::{BufReader, ErrorKind, Read, Seek};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use clap::Args;
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::units::format_size;
use rdfs_common::wire::custody::archive::{self, Head, MAGIC, Writer};
use rdfs_common::wire::custody::{self, Enrol, SaveShard, TablePart};
use tokio::time::timeout;

use super::inspect::show;
use crate::failure::hinted;
use crate::progress::Progress;
use crate::{Globals, admin};

const PART_PATIENCE: Duration = Duration::from_secs(60);

const EXAMPLES: &str = "\
The cluster keeps working meanwhile. A backup holds names, attributes, small files and the location
of blocks, but no block. It replaces an earlier backup only once it is whole. Keep it outside rdfs.

Example:
  rdfs backup save /srv/backups/rdfs-$(date +%F)";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Save {
    file: PathBuf,
}

impl Save {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let cannot_write = || format!("cannot write {}", self.file.display());
        if !is_replaceable(&self.file).with_context(cannot_write)? {
            return Err(hinted(
                format_args!("{} exists, and is not a backup", self.file.display()),
                "choose another name",
            ));
        }
        let parent = self.file.parent().filter(|it| !it.as_os_str().is_empty());
        let parent = parent.unwrap_or(Path::new("."));
        let mut draft = tempfile::Builder::new()
            .prefix(".rdfs-backup-")
            .tempfile_in(parent)
            .with_context(cannot_write)?;

        let (config, identity) = admin::load(&globals.config)?;
        let router = Router::connect(&identity, &config.nodes).await?;
        let taken = SystemTime::now().into();
        // Recording nobody changes nothing, and returns the map as its leader has it.
        let (map, _) =
            admin::answer(custody::ask(&router, GroupId::Map, Enrol(Vec::new()))).await?;
        router.offer_map(map.clone());
        let head = Head {
            cluster_id: identity.cluster_id(),
            taken,
            map,
        };
        let mut writer = Writer::start(draft.as_file(), &head).with_context(cannot_write)?;
        let mut progress = Progress::start();
        for shard in head.map.shards.iter().map(|shard| shard.id) {
            let cannot_save = || format!("cannot save shard {shard}");
            let asking = custody::ask(&router, GroupId::Shard(shard), SaveShard(shard));
            let ((), mut stream) = admin::answer(asking).await.with_context(cannot_save)?;
            loop {
                let part = timeout(PART_PATIENCE, stream.receive.frame()).await;
                let Ok(part) = part else {
                    bail!("{}: its leader has stalled", cannot_save());
                };
                let part = part.with_context(cannot_save)?;
                writer.add(&part).with_context(cannot_write)?;
                if let TablePart::End(_) = part {
                    break;
                }
                let bytes = draft.as_file().stream_position().unwrap_or_default();
                progress.show(format!("shard {shard}: {} in all", format_size(bytes)));
            }
        }
        drop(progress);

        (draft.as_file().sync_all().and_then(|()| draft.rewind())).with_context(cannot_write)?;
        let contents = archive::verify(BufReader::new(draft.as_file()))
            .context("the backup does not read back")?;
        draft.persist(&self.file).with_context(cannot_write)?;
        (File::open(parent).and_then(|parent| parent.sync_all())).with_context(cannot_write)?;
        show(&contents, globals)
    }
}

/// A slip of the hand must not cost some other file. An empty one, as `mktemp` makes, is no loss.
fn is_replaceable(path: &Path) -> std::io::Result<bool> {
    match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(true),
        Ok(found) if found.is_file() => {
            let mut start = Vec::new();
            File::open(path)?
                .take(MAGIC.len() as u64)
                .read_to_end(&mut start)?;
            Ok(start.is_empty() || start == MAGIC)
        }
        other => other.map(|_| false),
    }
}
