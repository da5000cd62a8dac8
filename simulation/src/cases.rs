//! Faults of rdfs that seeds have found, each as a script. A seed finds one only on the same code.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use clap::builder::PossibleValuesParser;
use futures_util::future::{join, try_join_all};
use rdfs_common::config::ClientConfig;
use rdfs_common::identity::Identity;
use rdfs_common::ids::Ino;
use rdfs_common::inode::Kind;
use rdfs_common::limits::MAX_INLINE_BYTES;
use rdfs_common::router::Router;
use rdfs_common::wire::FsError;
use rdfs_fuse_client::Error;
use rdfs_fuse_client::fs::snapshots::Snapshots;
use rdfs_fuse_client::fs::{Access, Fs, RenameMode};
use rdfs_simulation::Trouble;
use tokio::time::{sleep, timeout};

use crate::cluster::{Cluster, OFFICE};
use crate::faults::calm::persist_in;
use crate::faults::disasters::{Fate, destroy};
use crate::faults::network::{self, both_ways};
use crate::faults::{disks, operator};
use crate::history::{self, Outcome};
use crate::run::Run;
use crate::workloads::calls::{File, content, create, name, store_file, walk};

/// It starts on a healthy cluster, and leaves no file behind that cannot be deleted.
type Script = fn(&mut Run) -> Outcome;

const CASES: &[(&str, Script)] = &[
    ("cut-short-rename", cut_short_rename),
    ("late-store", late_store),
    ("outdated-seed", outdated_seed),
    ("old-disk-among-strangers", old_disk_among_strangers),
    ("busy-wait", busy_wait),
    ("failed-note", failed_note),
    ("late-snapshot", late_snapshot),
];

pub fn names() -> PossibleValuesParser {
    CASES.iter().map(|(name, _)| *name).into()
}

pub fn play(run: &mut Run, case: &str) -> Outcome {
    let mut scripts = CASES.iter().filter(|(name, _)| *name == case);
    scripts.try_for_each(|(_, script)| script(run))
}

/// Runs a program that has no excuse to fail.
fn on_a_mount<T: Send + 'static, F: Future<Output = Result<T, Error>> + Send>(
    run: &mut Run,
    program: impl FnOnce(Arc<Fs>) -> F + Send + 'static,
) -> Outcome<T> {
    let (mounts, mut rng) = (run.cluster.mounts.clone(), run.rng.fork());
    let running = async move { mounts.any(&mut rng).await.call(program).await };
    (run.perform("a program", running)?)
        .map_err(|failed| history::violate(format_args!("a program got {failed:?}")))
}

/// A rename between shards is cut short at each moment of its life.
fn cut_short_rename(run: &mut Run) -> Outcome {
    const SETTLING_TIME: Duration = Duration::from_millis(500);
    on_a_mount(run, async |fs| {
        let from = create(&fs, Ino::ROOT, name("from"), Kind::Directory).await?;
        let to = create(&fs, Ino::ROOT, name("to"), Kind::Directory).await?;
        assert_ne!(from.shard(), to.shard());
        let mut ended_in_time = 0;
        for milliseconds in 0..60 {
            let file = name(milliseconds);
            store_file(&fs, from, file.clone(), b"x").await?;
            let has_arrived = async || match fs.lookup(to, &file).await {
                Err(Error::Fs(FsError::NotFound)) => Ok(false),
                found => found.map(|_| true),
            };
            has_arrived().await?;
            let renaming = fs.rename(
                (from, file.clone()),
                (to, file.clone()),
                RenameMode::Replace,
            );
            let cut = timeout(Duration::from_millis(milliseconds), renaming).await;
            ended_in_time += u32::from(cut.is_ok());
            let at_once = has_arrived().await?;
            sleep(SETTLING_TIME).await;
            if at_once != has_arrived().await? {
                history::violate("a rename took effect after a later lookup");
            }
        }
        assert!((1..55).contains(&ended_in_time), "{ended_in_time}");
        Ok(())
    })
}

/// A disk stores blocks long after their files were deleted. The run's end finds any that stay.
fn late_store(run: &mut Run) -> Outcome {
    const LONGEST_STALL: Duration = Duration::from_secs(120);
    let drive = run.cluster.world.drive(run.cluster.nodes[0].machine);
    on_a_mount(run, async move |fs| {
        let writes = (0..12).map(async |number| {
            let bytes = content(number, 2 * MAX_INLINE_BYTES);
            store_file(&fs, Ino::ROOT, name(number), &bytes).await?;
            fs.remove(Ino::ROOT, name(number), false).await
        });
        // Briefly, since a sweep that stalls too would outlast the stores.
        let stalling = async {
            drive.change_condition(|it| it.stall_time = LONGEST_STALL);
            sleep(Duration::from_millis(200)).await;
            drive.change_condition(|it| it.stall_time = Duration::ZERO);
        };
        join(stalling, try_join_all(writes)).await.1
    })?;
    run.pass(LONGEST_STALL)
}

/// Of the nodes in a client's file, the nearest has an old map, and no way to learn of a newer one.
fn outdated_seed(run: &mut Run) -> Outcome {
    let mut others = network::nodes(run);
    let outdated = vec![others.remove(0)];
    let cuts = both_ways(network::cut(), [outdated, others.clone()]);
    let mut troubles = Vec::new();
    for cut in cuts {
        troubles.push(run.cluster.world.network().add_trouble(cut));
    }
    run.pass(Duration::from_secs(10))?;
    run.must("config set repair.streams 3")?;
    // A client waits for seeds that are a little further off, and hears from the others later.
    for (delay, patience) in [(5, 0), (300, 3_000)] {
        troubles.push(run.cluster.world.network().add_trouble(Trouble {
            from: others.clone(),
            to: vec![OFFICE],
            delay: Duration::from_millis(delay),
            ..Trouble::default()
        }));
        let config = ClientConfig::load(run.cluster.commands.admin_file());
        let config = config.expect("rdfs has written it");
        let streams = run.perform("a client", async move {
            let identity = Identity::load(&config.credentials).expect("rdfs has written it");
            let router = Router::connect(&identity, &config.nodes).await.ok()?;
            sleep(Duration::from_millis(patience)).await;
            Some(router.map().settings.repair_streams())
        })?;
        if streams != Some(3) {
            return Err(history::violate("a client kept an outdated map"));
        }
    }
    (troubles.into_iter()).for_each(|id| run.cluster.world.network().end_trouble(id));
    Ok(())
}

/// A disk from before a recovery returns, when all the other nodes that it knew of have left.
fn old_disk_among_strangers(run: &mut Run) -> Outcome {
    const N2: usize = 1;
    const N3: usize = 2;
    run.checks.is_in_disaster = true;
    destroy(run, &[N2, N3], |_, number| match number {
        N2 => Fate::Destroyed,
        _ => Fate::Emptied,
    })?;
    persist_in(run, "recover --lost n2")?;
    persist_in(run, "fsck --repair --accept-loss")?;
    run.checks.is_in_disaster = false;
    for _ in 0..2 {
        operator::add(run)?;
        run.must("wait --healthy")?;
    }
    run.must("node drain n1")?;
    run.must("wait --healthy")?;
    let (_, old) = run.belongings.old_disks.pop().expect("n3 was struck last");
    run.belongings.old_disks.clear();
    disks::swap(run, N3, old);
    run.cluster.nodes[N3].is_held = false;
    run.pass(Duration::from_secs(10))
}

/// Commands that wait must end while a program keeps making work for the shards.
fn busy_wait(run: &mut Run) -> Outcome {
    let is_ending = Arc::new(AtomicBool::new(false));
    let (mounts, mut rng, must_end) = (
        run.cluster.mounts.clone(),
        run.rng.fork(),
        is_ending.clone(),
    );
    let program = async move |fs: Arc<Fs>| {
        let log = create(&fs, Ino::ROOT, name("log"), Kind::File).await?;
        let log = File::open(&fs, log, Access::Append).await?;
        log.write(None, &content(0, 2 * MAX_INLINE_BYTES)).await?;
        while !must_end.load(Relaxed) {
            log.write(None, b"a line").await?;
            fs.sync_all().await?;
            sleep(Duration::from_millis(100)).await;
        }
        Ok(())
    };
    let ended = (run.cluster).begin(async move { mounts.any(&mut rng).await.call(program).await });
    run.pass(Duration::from_secs(15))?;
    let warnings = run.must("wait --healthy --timeout 20")?.printed.errors;
    assert!(warnings.contains("programs keep changing"), "{warnings}");
    run.must("scrub --wait")?;
    is_ending.store(true, Relaxed);
    run.expect("the program", |_| matches!(ended.try_recv(), Ok(Ok(()))))
}

/// The one write that a disk refuses is the note of a returning node, which a majority needs.
fn failed_note(run: &mut Run) -> Outcome {
    const RETURNING: usize = 0;
    const FAILING: usize = 1;
    const ABSENT: usize = 2;
    const MOMENT: Duration = Duration::from_secs(3);
    for number in [RETURNING, ABSENT] {
        let Cluster { nodes, world, .. } = &mut run.cluster;
        nodes[number].is_held = true;
        nodes[number].kill(world);
    }
    run.pass(MOMENT)?;
    let drive = run.cluster.world.drive(run.cluster.nodes[FAILING].machine);
    drive.change_condition(|it| it.is_failing = true);
    run.cluster.nodes[RETURNING].is_held = false;
    run.pass(MOMENT)?;
    drive.change_condition(|it| it.is_failing = false);
    run.must("config set repair.streams 3")?;
    run.cluster.nodes[ABSENT].is_held = false;
    run.must("wait --healthy").map(drop)
}

/// One shard hears of a snapshot after another has logged it, and has begun the next rename.
fn late_snapshot(run: &mut Run) -> Outcome {
    const SNAPSHOTS: usize = 100;
    let places = on_a_mount(run, async |fs| {
        let from = create(&fs, Ino::ROOT, name("from"), Kind::Directory).await?;
        let to = create(&fs, Ino::ROOT, name("to"), Kind::Directory).await?;
        store_file(&fs, from, name("token"), b"x").await?;
        Ok([from, to])
    })?;
    let trouble = run.cluster.world.network().add_trouble(Trouble {
        from: network::nodes(run),
        to: network::nodes(run),
        lost_share: 0.1,
        ..Trouble::default()
    });
    let terminal = run.cluster.shell.terminal.clone();
    let taken = on_a_mount(run, async move |fs| {
        let is_done = AtomicBool::new(false);
        let renaming = async {
            let [mut from, mut to] = places.map(|directory| (directory, name("token")));
            while !is_done.load(Relaxed) {
                (fs.rename(from.clone(), to.clone(), RenameMode::NoReplace)).await?;
                (from, to) = (to, from);
            }
            Ok::<_, Error>(())
        };
        let taking = async {
            for number in 0..SNAPSHOTS {
                terminal.run(&format!("snapshot create {number}")).await;
            }
            is_done.store(true, Relaxed);
        };
        join(renaming, taking).await.0?;
        let snapshots = Snapshots::new(fs.router().clone());
        let all = snapshots.catalog().await?.snapshots;
        for snapshot in &all {
            let past = snapshots.files(snapshot.id);
            let names = walk(&past, Ino::ROOT).await?;
            if names.len() != places.len() + 1 {
                history::violate(format_args!("a snapshot has half a rename: {names:?}"));
            }
        }
        Ok(all.len())
    })?;
    assert!(taken > SNAPSHOTS / 2, "{taken}");
    run.cluster.world.network().end_trouble(trouble);
    Ok(())
}
