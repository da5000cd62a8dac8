//! The programs that use the mounts. Each knows what its calls may return, and checks that.

mod album;
pub mod calls;
mod counter;
mod desk;
mod journal;
mod keepsakes;
mod tokens;
mod unlinked;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{AbortHandle, BoxFuture, abortable, join_all};
use rdfs_common::ids::Ino;
use rdfs_common::inode::Kind;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::Fs;
use tokio::time::sleep;

pub use self::album::Album;
use self::calls::{create, name, walk};
use self::counter::Counter;
use self::desk::Desk;
use self::journal::Journal;
pub use self::keepsakes::Keepsakes;
use self::tokens::Tokens;
use self::unlinked::Unlinked;
use crate::checks::truth::Truth;
use crate::cluster::{Failed, Mounts, OFFICE, Terminal};
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;

/// The root deals its subdirectories to the shards in turn.
const TOP_DIRECTORIES: usize = 4;
/// Without faults, only a mount that has yet to report an old loss may fail a call.
const TRIES_IN_CALM: usize = 20;
const POLL: Duration = Duration::from_millis(200);

type Work<'a> = BoxFuture<'a, Result<(), Failed>>;

/// A wrong result is reported with [`history::violate`]. A failure is returned, and is judged by
/// [`Stage::judge`].
trait Workload: Send + Sync {
    fn name(&self) -> &'static str;

    /// How many programs take steps at once.
    fn programs(&self) -> usize {
        1
    }

    fn step<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a>;

    /// Checks all that it has stored. No step is under way.
    fn verify<'a>(&'a self, stage: &'a Stage, rng: &'a mut Rng) -> Work<'a>;
}

/// What all workloads share.
struct Stage {
    mounts: Arc<Mounts>,
    terminal: Arc<Terminal>,
    truth: Arc<Truth>,
    may_lack_space: AtomicBool,
    is_ending: AtomicBool,
}

impl Stage {
    /// Says whether the work succeeded.
    fn judge(&self, what: &str, result: Result<(), Failed>) -> bool {
        match result {
            Ok(()) => return true,
            Err(Failed::MountDied | Failed::Command) => {}
            Err(Failed::Error(Error::Fenced | Error::Lost)) => {}
            Err(Failed::Error(Error::Fs(FsError::NoSpace)))
                if self.may_lack_space.load(Relaxed) => {}
            Err(Failed::Error(error)) => _ = history::violate(format_args!("{what} got: {error}")),
        }
        false
    }
}

/// The workloads, from the making of their directories to the check of what they have left.
pub struct Era {
    stage: Arc<Stage>,
    workloads: Workloads,
    tops: Vec<String>,
    programs: Vec<(AbortHandle, Arc<AtomicBool>)>,
    seed: u64,
}

pub struct Workloads {
    all: Vec<Arc<dyn Workload>>,
    pub keepsakes: Arc<Keepsakes>,
    pub album: Album,
}

/// Makes a workload's directories.
struct Builder {
    fs: Arc<Fs>,
    names: Vec<String>,
    tops: Vec<Ino>,
    rng: Rng,
}

impl Builder {
    /// One in each of the first `count` top directories.
    async fn directories(&mut self, called: &str, count: usize) -> Result<Vec<Ino>, Error> {
        let mut made = Vec::new();
        for top in &self.tops[..count] {
            made.push(create(&self.fs, *top, name(called), Kind::Directory).await?);
        }
        Ok(made)
    }

    async fn directory(&mut self, called: &str) -> Result<Ino, Error> {
        let top = self.tops[self.rng.usize(..self.tops.len())];
        create(&self.fs, top, name(called), Kind::Directory).await
    }

    async fn build(&mut self, mounts: Arc<Mounts>) -> Result<Workloads, Error> {
        let keepsakes = Arc::new(Keepsakes::new(
            self.directories("keepsakes", 2).await?,
            mounts,
        ));
        let (counter, tokens) = (
            self.directory("counter").await?,
            self.directories("tokens", 3).await?,
        );
        let shards = self.rng.usize(1..=3);
        let tokens = Tokens::new(&self.fs, tokens).await?;
        let albums = self.directories("album", 2).await?.into_iter();
        let paths = self.names.iter().map(|top| format!("/{top}/album"));
        let album = Album::new(albums.zip(paths).collect(), tokens.clone());
        let all: Vec<Arc<dyn Workload>> = vec![
            keepsakes.clone(),
            Arc::new(album.clone()),
            Arc::new(Desk::new(self.directories("desk", shards).await?, false)),
            Arc::new(Desk::new(vec![self.directory("small-desk").await?], false)),
            Arc::new(Desk::new(self.directories("spread-desk", 2).await?, true)),
            Arc::new(Counter::new(&self.fs, counter).await?),
            Arc::new(Journal::new(self.directory("journal").await?)),
            Arc::new(tokens),
            Arc::new(Unlinked::new(self.directory("unlinked").await?)),
        ];
        self.fs.sync_all().await.map(|()| Workloads {
            all,
            keepsakes,
            album,
        })
    }
}

impl Era {
    pub fn begin(run: &mut Run, number: usize) -> Outcome {
        history::event(format_args!("era {number} begins"));
        let stage = Arc::new(Stage {
            mounts: run.cluster.mounts.clone(),
            terminal: run.cluster.shell.terminal.clone(),
            truth: run.checks.truth.clone(),
            may_lack_space: false.into(),
            is_ending: false.into(),
        });
        let (mut tries, mut rng) = (0, run.rng.fork());
        let (tops, workloads) = loop {
            tries += 1;
            let tops =
                Vec::from_iter((0..TOP_DIRECTORIES).map(|top| format!("e{number}.{tries}.{top}")));
            let making = make(stage.mounts.clone(), tops.clone(), rng.fork());
            match run.perform("the programs' directories", making)? {
                Ok(made) => break (tops, made),
                Err(failed) if tries < TRIES_IN_CALM => _ = stage.judge("mkdir", Err(failed)),
                Err(failed) => return Err(history::violate(format_args!("mkdir got {failed:?}"))),
            }
        };
        let spread = format!("shard spread /{}/spread-desk --fan-out 3", tops[0]);
        crate::faults::calm::persist(run, &spread, |run| {
            Ok(run.command(OFFICE, &spread)?.result.is_ok())
        })?;
        if crate::faults::undo::set_up(run)? {
            workloads.album.count_on_the_trash();
        }
        let mut programs = Vec::new();
        for workload in &workloads.all {
            for _ in 0..workload.programs() {
                let has_ended = Arc::new(AtomicBool::new(false));
                let working = work(stage.clone(), workload.clone(), run.shape.rest, rng.fork());
                let ((working, handle), ended) = (abortable(working), has_ended.clone());
                (run.cluster.office)
                    .spawn(async move { ended.store(working.await.is_ok(), Relaxed) });
                programs.push((handle, has_ended));
            }
        }
        let seed = rng.u64(..);
        run.era = Some(Self {
            stage,
            workloads,
            tops,
            programs,
            seed,
        });
        Ok(())
    }

    pub fn keepsakes(&self) -> Arc<Keepsakes> {
        self.workloads.keepsakes.clone()
    }

    pub fn album(&self) -> Album {
        self.workloads.album.clone()
    }

    pub fn allow_lack_of_space(&self) {
        self.stage.may_lack_space.store(true, Relaxed);
    }

    pub fn some_directory(&self, rng: &mut Rng) -> String {
        format!("/{}", self.tops[rng.usize(..self.tops.len())])
    }

    /// One whose workload does not depend on what is written behind.
    pub fn spreadable_directory(&self, rng: &mut Rng) -> String {
        format!(
            "/{}/{}",
            self.tops[rng.usize(..2)],
            rng.pick(["tokens", "keepsakes", "album"])
        )
    }

    /// Every call that waits must now end, new ones must succeed, and all must be as it was left.
    pub async fn finish(self) {
        let stage = &*self.stage;
        stage.is_ending.store(true, Relaxed);
        while !self
            .programs
            .iter()
            .all(|(_, has_ended)| has_ended.load(Relaxed))
        {
            sleep(POLL).await;
        }
        let mut rng = Rng::with_seed(self.seed);
        let checks = self
            .workloads
            .all
            .iter()
            .map(|it| conclude(stage, &**it, rng.fork()));
        join_all(Vec::from_iter(checks)).await;
    }

    /// Kills the programs, as their files are about to be lost.
    pub fn abandon(self) -> Workloads {
        self.programs.iter().for_each(|(handle, _)| handle.abort());
        self.workloads
    }
}

async fn make(mounts: Arc<Mounts>, names: Vec<String>, mut rng: Rng) -> Result<Workloads, Failed> {
    let mount = mounts.any(&mut rng).await;
    let making = async move |fs: Arc<Fs>| {
        let mut tops = Vec::new();
        for top in &names {
            tops.push(create(&fs, Ino::ROOT, name(top), Kind::Directory).await?);
        }
        Builder {
            fs,
            names,
            tops,
            rng,
        }
        .build(mounts)
        .await
    };
    mount.call(making).await
}

async fn work(stage: Arc<Stage>, workload: Arc<dyn Workload>, rest: Duration, mut rng: Rng) {
    while !stage.is_ending.load(Relaxed) {
        stage.judge(workload.name(), workload.step(&stage, &mut rng).await);
        sleep(rest.mul_f64(rng.f64())).await;
    }
}

async fn conclude(stage: &Stage, workload: &dyn Workload, mut rng: Rng) {
    for is_step in [true, false] {
        let mut tries = 0;
        loop {
            let work = match is_step {
                true => workload.step(stage, &mut rng),
                false => workload.verify(stage, &mut rng),
            };
            if stage.judge(workload.name(), work.await) {
                break;
            }
            tries += 1;
            if tries == TRIES_IN_CALM {
                let name = workload.name();
                history::violate(format_args!(
                    "{name} goes on failing after the faults have stopped"
                ));
                return;
            }
        }
    }
}

/// As `rm -r /*`, again and again until the root is empty.
pub async fn delete_everything(mounts: Arc<Mounts>, seed: u64) {
    let (mut rng, mut last) = (Rng::with_seed(seed), Ok(false));
    for _ in 0..TRIES_IN_CALM {
        // What other mounts have written behind must not come after this.
        join_all(mounts.all().iter().map(|mount| mount.sync())).await;
        let deleting = async |fs: Arc<Fs>| {
            let all = walk(&fs, Ino::ROOT).await?;
            for (directory, name, entry) in all.iter().rev() {
                fs.remove(*directory, name.clone(), entry.kind == Kind::Directory)
                    .await?;
            }
            Ok(all.is_empty())
        };
        last = mounts.any(&mut rng).await.call(deleting).await;
        if last == Ok(true) {
            return;
        }
    }
    history::violate(format_args!("the files cannot be deleted: {last:?}"));
}
