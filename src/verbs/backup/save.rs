//! `rdfs backup save`

use std::fs::File;
use std::io::{BufReader, ErrorKind, Seek};
use std::path::{Path, PathBuf};
use std::time::{Duration, SystemTime};

use anyhow::{Context, Result, bail};
use clap::Args;
use rdfs_common::ids::GroupId;
use rdfs_common::router::Router;
use rdfs_common::units::format_size;
use rdfs_common::wire;
use rdfs_common::wire::admin::archive::{self, ArchiveError, Head, Reader, Writer};
use rdfs_common::wire::admin::{SaveShard, TableChunk};
use rdfs_node::policy::restore::{self, Existing, Overwrite};
use tokio::time::timeout;

use super::inspect::show;
use crate::failure::hinted;
use crate::progress::Progress;
use crate::{Globals, admin, output};

const FRAME_TIMEOUT: Duration = Duration::from_secs(60);

const EXAMPLES: &str = "\
The cluster keeps working meanwhile. A backup holds names, attributes, files of up to 32 KiB and the
locations of blocks, but not the data of larger files. An earlier backup is replaced only once the new
one is complete. Keep it outside rdfs.

Example:
  rdfs backup save /srv/backups/rdfs-$(date +%F)";

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Save {
    /// Where to write it
    file: PathBuf,
}

impl Save {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        let cannot_write = || format!("cannot write {}", self.file.display());
        let existing = examine(&self.file).with_context(cannot_write)?;
        let parent = self.file.parent().filter(|it| !it.as_os_str().is_empty());
        let parent = parent.unwrap_or(Path::new("."));
        let mut draft = tempfile::Builder::new()
            .prefix(".rdfs-backup-")
            .tempfile_in(parent)
            .with_context(cannot_write)?;

        let (config, identity) = admin::load(&globals.config)?;
        let router = Router::connect(&identity, &config.nodes).await?;
        let taken = SystemTime::now().into();
        let head = Head {
            cluster_id: identity.cluster_id(),
            taken,
            map: admin::current_map(&router).await?,
        };
        let shown = self.file.display();
        match restore::overwrite(&existing, &head) {
            Overwrite::Allowed => {}
            Overwrite::AskFirst => output::insist(
                &format!(
                    "{shown} is a backup of another file system, or by a newer rdfs, and would be replaced. If it is this cluster's, the nodes may be running without their disks."
                ),
                globals.yes,
            )?,
            Overwrite::Refused => {
                let message = format!("{shown} exists, and is not a backup");
                return Err(hinted(message, "choose another name"));
            }
        }
        let mut writer = Writer::start(draft.as_file(), &head).with_context(cannot_write)?;
        let mut progress = Progress::start();
        for shard in head.map.shards.iter().map(|shard| shard.id) {
            let cannot_save = || format!("cannot save shard {shard}");
            let asking = wire::admin::ask(&router, GroupId::Shard(shard), SaveShard(shard));
            let ((), mut stream) = admin::answer(asking).await.with_context(cannot_save)?;
            loop {
                let frame = timeout(FRAME_TIMEOUT, stream.receive.frame()).await;
                let Ok(frame) = frame else {
                    bail!("{}: its leader has stalled", cannot_save());
                };
                let frame = frame.with_context(cannot_save)?;
                writer.add(&frame).with_context(cannot_write)?;
                if let TableChunk::End(_) = frame {
                    break;
                }
                let bytes = draft.as_file().stream_position().unwrap_or_default();
                progress.show(format!("shard {shard}: {} in all", format_size(bytes)));
            }
        }
        drop(progress);

        (draft.as_file().sync_all().and_then(|()| draft.rewind())).with_context(cannot_write)?;
        let contents = archive::verify(BufReader::new(draft.as_file()))
            .context("the backup was written, but failed its check")?;
        draft.persist(&self.file).with_context(cannot_write)?;
        (File::open(parent).and_then(|parent| parent.sync_all())).with_context(cannot_write)?;
        show(&contents, globals)
    }
}

fn examine(path: &Path) -> std::io::Result<Existing> {
    match path.metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Existing::Nothing),
        Ok(found) if !found.is_file() => return Ok(Existing::OtherFile),
        Ok(found) if found.len() == 0 => return Ok(Existing::Nothing),
        other => other?,
    };
    Ok(match Reader::start(BufReader::new(File::open(path)?)) {
        Ok((_, head)) => Existing::Backup(head.into()),
        Err(ArchiveError::NotBackup) => Existing::OtherFile,
        Err(ArchiveError::Version(_)) => Existing::UnknownBackup,
        Err(ArchiveError::Truncated | ArchiveError::Damaged) => Existing::DamagedBackup,
        Err(ArchiveError::Io(error)) => return Err(error),
    })
}
