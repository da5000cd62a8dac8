//! `rdfs bench`

use std::fs::{self, File};
use std::io::{self, ErrorKind, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use clap::Args;
use rdfs_common::units::format_size;
use rustix::fs::{Advice, fadvise, statvfs};
use serde::Serialize;
use tokio::signal::unix::{SignalKind, signal};

use crate::failure::hinted;
use crate::mount_table::{self, MountTable};
use crate::progress::Progress;
use crate::signals::StopSignals;
use crate::{Globals, output};

const EXAMPLES: &str = "\
Takes about ten seconds, in a temporary directory under PATH that it removes.

Examples:
  rdfs bench /mnt/rdfs
  rdfs bench /mnt/rdfs/projects --json";

const SMALL_BYTES: usize = 4096;
const CHUNK_BYTES: usize = 1 << 20;
const MAX_SMALL_WRITES: u64 = 10_000;
const MAX_CHUNKS: u64 = 1024;
/// Others may be using the file system, so a step fills at most its free space divided by this.
const FREE_SPACE_DIVISOR: u64 = 4;
/// Steps are bounded by time, so that a slow cluster gives its figure as soon as a fast one.
const STEP_TIME: Duration = Duration::from_secs(2);

#[derive(Args)]
#[command(after_help = EXAMPLES)]
pub struct Bench {
    /// A writable directory in a mount
    path: PathBuf,
}

#[derive(Serialize)]
struct Report {
    create_small: Figure,
    delete_small: Figure,
    write_big: Figure,
    read_big: Figure,
    write_synced: Figure,
}

#[derive(Serialize)]
struct Figure {
    /// Files, mebibytes or writes.
    count: u64,
    seconds: f64,
    per_second: f64,
}

impl Bench {
    pub async fn run(self, globals: &Globals) -> Result<()> {
        // Caught before the directory exists, so that no signal can leave it behind.
        let mut stop_signals = StopSignals::catch()?;
        let mut hangup = signal(SignalKind::hangup()).context("cannot catch SIGHUP")?;
        let stopped = Arc::new(AtomicBool::new(false));
        let stop = Arc::clone(&stopped);
        tokio::spawn(async move {
            tokio::select! {
                _ = stop_signals.next() => {}
                _ = hangup.recv() => {}
            }
            stop.store(true, Ordering::Relaxed);
        });
        let report = tokio::task::spawn_blocking(move || measure(&self.path, &stopped)).await??;
        if globals.json {
            output::json(&report)
        } else {
            report.print()
        }
    }
}

impl Report {
    fn print(&self) -> Result<()> {
        let rows = [
            ("create 4 KiB files", &self.create_small, "files"),
            ("delete them", &self.delete_small, "files"),
            ("write a big file", &self.write_big, "MiB"),
            ("read it, uncached", &self.read_big, "MiB"),
            ("write 4 KiB and sync", &self.write_synced, "writes"),
        ];
        let rows = rows.map(|(work, figure, unit)| {
            [
                work.into(),
                format!("{:.0} {unit}/s", figure.per_second),
                format!("{} {unit} in {:.2}s", figure.count, figure.seconds),
            ]
        });
        output::table(["WORK", "SPEED", "MEASURED"], rows)
    }
}

fn measure(path: &Path, stopped: &AtomicBool) -> Result<Report> {
    let refusal = |error: io::Error| {
        hinted(
            // The error's own text would name a directory that was never made.
            format_args!("cannot work in {}: {}", path.display(), error.kind()),
            "give a directory in a mount that you can write to and that has free space",
        )
    };
    let room = statvfs(path).map_err(|errno| refusal(errno.into()))?;
    let free_bytes = room.f_bavail.saturating_mul(room.f_frsize);
    let resolved = mount_table::resolve(path)?;
    let is_rdfs = MountTable::read()?.rdfs_holding(&resolved).is_some();
    let scratch = (tempfile::Builder::new().prefix("rdfs-bench-"))
        .tempdir_in(path)
        .map_err(refusal)?;
    if !is_rdfs {
        output::warn(format!("{} is not in an rdfs mount", path.display()));
    }
    let directory = scratch.path().to_owned();
    let report = Steps::new(&directory, free_bytes / FREE_SPACE_DIVISOR, stopped).run();
    scratch.close().map_err(|error| {
        hinted(
            format_args!("cannot remove the temporary directory: {error}"),
            format_args!("run `rm -r {}`", output::shell_word(&directory)),
        )
    })?;
    report.map_err(|error| match error.downcast_ref().map(io::Error::kind) {
        _ if stopped.load(Ordering::Relaxed) => anyhow!("interrupted; nothing was left behind"),
        Some(ErrorKind::StorageFull | ErrorKind::QuotaExceeded) => hinted(
            format_args!("{error:#}"),
            format_args!("only {} was free: make room", format_size(free_bytes)),
        ),
        _ => error,
    })
}

struct Steps<'a> {
    directory: &'a Path,
    room_bytes: u64,
    stopped: &'a AtomicBool,
    /// Random, so that nothing on the way can compress it.
    noise: Vec<u8>,
}

impl<'a> Steps<'a> {
    fn new(directory: &'a Path, room_bytes: u64, stopped: &'a AtomicBool) -> Self {
        let mut noise = vec![0; CHUNK_BYTES];
        fastrand::fill(&mut noise);
        Self {
            directory,
            room_bytes,
            stopped,
            noise,
        }
    }

    fn run(&self) -> Result<Report> {
        let mut progress = Progress::start();
        let mut step = |what: &str, work: &dyn Fn() -> Result<u64>| {
            progress.show(format!("timing how long it takes to {what}"));
            let start = Instant::now();
            let count = work().with_context(|| format!("cannot {what}"))?;
            let seconds = start.elapsed().as_secs_f64();
            anyhow::Ok(Figure {
                count,
                seconds,
                per_second: count as f64 / seconds,
            })
        };
        let create_small = step("create small files", &|| self.create_small())?;
        let files = create_small.count;
        let delete_small = step("delete small files", &|| self.delete_small(files))?;
        let write_big = step("write a big file", &|| self.write_big())?;
        let big = self.open_uncached().context("cannot open the big file")?;
        let read_big = step("read the big file", &|| {
            self.read_big(&big, write_big.count)
        })?;
        let write_synced = step("make synced writes", &|| self.write_synced())?;
        Ok(Report {
            create_small,
            delete_small,
            write_big,
            read_big,
            write_synced,
        })
    }

    /// Runs `work` at least once, and then until `limit` runs or the step's time. Returns the
    /// count.
    fn repeat(&self, limit: u64, mut work: impl FnMut(u64) -> Result<()>) -> Result<u64> {
        let (start, mut done) = (Instant::now(), 0);
        while done == 0 || (done < limit && start.elapsed() < STEP_TIME) {
            ensure!(!self.stopped.load(Ordering::Relaxed), "interrupted");
            work(done)?;
            done += 1;
        }
        Ok(done)
    }

    fn small_limit(&self) -> u64 {
        MAX_SMALL_WRITES.min(self.room_bytes / SMALL_BYTES as u64)
    }

    fn small_file(&self, number: u64) -> PathBuf {
        self.directory.join(number.to_string())
    }

    /// Includes in a step's time the work that the mount has only queued.
    fn sync_directory(&self) -> io::Result<()> {
        File::open(self.directory)?.sync_all()
    }

    fn create_small(&self) -> Result<u64> {
        let bytes = &self.noise[..SMALL_BYTES];
        let files = self.repeat(self.small_limit(), |number| {
            Ok(fs::write(self.small_file(number), bytes)?)
        })?;
        File::open(self.small_file(files - 1))?.sync_all()?;
        self.sync_directory()?;
        Ok(files)
    }

    /// Not bounded by time: the files must go in any case.
    fn delete_small(&self, files: u64) -> Result<u64> {
        (0..files).try_for_each(|number| fs::remove_file(self.small_file(number)))?;
        self.sync_directory()?;
        Ok(files)
    }

    fn write_big(&self) -> Result<u64> {
        let mut file = File::create(self.directory.join("big"))?;
        let mut chunk = self.noise.clone();
        let limit = MAX_CHUNKS.min(self.room_bytes / CHUNK_BYTES as u64);
        let chunks = self.repeat(limit, |number| {
            chunk[..8].copy_from_slice(&number.to_le_bytes());
            Ok(file.write_all(&chunk)?)
        })?;
        file.sync_all()?;
        Ok(chunks)
    }

    fn open_uncached(&self) -> io::Result<File> {
        let file = File::open(self.directory.join("big"))?;
        fadvise(&file, 0, None, Advice::DontNeed)?;
        Ok(file)
    }

    fn read_big(&self, mut file: &File, chunks: u64) -> Result<u64> {
        let mut chunk = vec![0; CHUNK_BYTES];
        self.repeat(chunks, |number| {
            file.read_exact(&mut chunk)?;
            ensure!(
                chunk[..8] == number.to_le_bytes() && chunk[8..] == self.noise[8..],
                "mebibyte {number} is not what was written"
            );
            Ok(())
        })
    }

    fn write_synced(&self) -> Result<u64> {
        let mut file = File::create(self.directory.join("synced"))?;
        self.repeat(self.small_limit(), |_| {
            file.write_all(&self.noise[..SMALL_BYTES])?;
            Ok(file.sync_all()?)
        })
    }
}
