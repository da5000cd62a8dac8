//! Seeded faults under load. `SEED` repeats the faults of a run, though not its timing.
//! `KINDS` limits the long run to some kinds, such as `Restore,Freeze`.

use std::time::Duration;
use std::{env, fs};

use crate::checker::assert_kept;
use crate::faults::{self, Fault, HOSTS, Round, Upheaval};
use crate::harness::variable;
use crate::load::Load;
use crate::nemesis::Nemesis;
use crate::rig::{Cluster, Shape};

const ROUND_LIMIT: Duration = Duration::from_secs(600);
const WARM_UP_STEPS: u64 = 8;
const LONG_RUN_FAULTS: usize = 200;

#[test]
fn no_call_fails_whatever_befalls_nodes_and_their_network() {
    let (deck, seed) = (faults::of_nodes(), short_seed());
    let dealt = faults::plan(&deck, deck.len(), seed);
    // Each kind alone, since only then must programs get on before it is healed.
    let alone = dealt.iter().flatten().map(|strike| vec![*strike]);
    let together = dealt.iter().filter(|round| round.len() > 1).take(1);
    survive(&Vec::from_iter(alone.chain(together.cloned())), seed);
}

#[test]
fn no_call_fails_whatever_befalls_one_disk_at_a_time() {
    one_of_each(&faults::of_disks());
}

#[test]
fn a_mount_that_dies_or_is_fenced_loses_only_its_unsynced_work() {
    one_of_each(&faults::of_mounts());
}

#[test]
fn a_restore_loses_only_what_is_newer_than_the_backup_and_an_old_disk_brings_none_of_it_back() {
    one_of_each(&[Fault::Upheaval(Upheaval::Restore)]);
}

#[test]
#[ignore = "takes many minutes: run `make chaos`"]
fn every_promise_survives_a_long_run_of_faults() {
    let (deck, usual_count) = match variable("KINDS", "").as_str() {
        "" => (faults::long_deck(), LONG_RUN_FAULTS),
        kinds => {
            let deck = faults::named(&faults::long_deck(), kinds);
            let count = deck.len();
            (deck, count)
        }
    };
    let seed = number("SEED").unwrap_or_else(|| fastrand::u64(..1_000_000));
    let count = number("FAULTS").map_or(usual_count, |count| count as usize);
    survive(&faults::plan(&deck, count, seed), seed);
}

fn number(variable: &str) -> Option<u64> {
    let text = env::var(variable).ok().filter(|text| !text.is_empty())?;
    let number = text.parse();
    Some(number.unwrap_or_else(|_| panic!("{variable} is not a number: {text}")))
}

fn short_seed() -> u64 {
    number("SEED").unwrap_or(1)
}

fn one_of_each(deck: &[Fault]) {
    survive(&faults::plan(deck, deck.len(), short_seed()), short_seed());
}

fn survive(rounds: &[Round], seed: u64) {
    eprintln!("FAULTS={} SEED={seed}", rounds.concat().len());
    let mut cluster = Cluster::start(Shape {
        mounts: HOSTS,
        ..Shape::default()
    });
    // Three nodes have no other code. Only what a fault pins is coded, as nothing here gets old.
    cluster.set("tier.code", "2+1");
    cluster.set("tier.interval", "2s");
    cluster.set("tier.cold_after", "1000000");
    cluster.try_admin("shard spread /s2 --fan-out 4").unwrap();
    let load = Load::start(&cluster, seed);
    let mut nemesis = Nemesis::new(&mut cluster, &load, seed);
    nemesis.await_progress(WARM_UP_STEPS);
    for round in rounds {
        nemesis.cluster.sandbox.allow(ROUND_LIMIT);
        nemesis.play(round);
    }
    nemesis.await_whole();

    let history = load.finish(&mut cluster);
    let failed = history.events.iter().filter(|it| it.error.is_some());
    eprintln!("{} calls, {} failed", history.events.len(), failed.count());
    assert_kept(&history);
    assert_sound(&cluster);
    delete_everything(&mut cluster);
    assert_sound(&cluster);
}

fn assert_sound(cluster: &Cluster) {
    for words in ["wait --timeout 120", "fsck"] {
        if let Err(report) = cluster.try_admin(words) {
            panic!("{report}");
        }
    }
}

fn delete_everything(cluster: &mut Cluster) {
    for entry in fs::read_dir(cluster.root(0).path()).unwrap() {
        fs::remove_dir_all(entry.unwrap().path()).unwrap();
    }
    // A block that was never committed is collected only once its writer's session has ended.
    cluster.mounts.iter_mut().for_each(|mount| mount.stop());
    cluster.until("block storage is back at zero", |cluster| {
        cluster.scrub()?;
        cluster.require_all("nodes", |node| node["block_bytes"] == 0)?;
        let mut left = cluster.nodes.iter().flat_map(|node| node.disk.blocks());
        (left.next()).map_or(Ok(()), |file| Err(format!("{} is left", file.display())))
    });
}
