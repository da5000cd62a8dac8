//! What a seed does to the cluster: faults, and the steps of its operator.

pub mod calm;
pub mod disasters;
pub mod disks;
mod machines;
pub mod network;
pub mod operator;
mod spare;
pub mod undo;

use std::time::Duration;

use clap::builder::PossibleValuesParser;
use fastrand::Rng;
use rdfs_simulation::now;

pub use self::operator::Belongings;
use crate::dice::Dice;
use crate::history::{self, Outcome};
use crate::run::Run;

/// False if it cannot be done just now.
type Inject = fn(&mut Run) -> Outcome<bool>;

/// Each kind's name, and how common it is.
const KINDS: &[(&str, u32, Inject)] = &[
    ("split", 4, network::split),
    ("one-way-split", 3, network::one_way_split),
    ("cut-link", 3, network::cut_link),
    ("cut-mount-from-node", 3, network::cut_mount_from_node),
    ("cut-mount", 4, network::cut_mount),
    ("lossy", 3, network::lossy),
    ("slow-network", 3, network::slow),
    ("crash", 5, machines::crash),
    ("power-loss", 4, machines::power_loss),
    ("blackout", 3, machines::blackout),
    ("stop", 3, machines::stop),
    ("freeze", 4, machines::freeze),
    ("crash-mount", 3, machines::crash_mount),
    ("freeze-mount", 4, machines::freeze_mount),
    ("unmount", 1, machines::unmount),
    ("clock-drift", 2, machines::clock_drift),
    ("clock-jump", 2, machines::clock_jump),
    ("slow-disk", 4, disks::slow),
    ("stalling-disk", 2, disks::stalling),
    ("full-disk", 3, disks::full),
    ("failing-disk", 2, disks::failing),
    ("bad-copy", 5, disks::bad_copy),
    ("bad-file", 1, disks::bad_file),
    ("bad-database", 2, disks::bad_database),
    ("empty-disk", 3, disks::empty),
    ("old-disk", 6, disks::put_back),
    ("take-image", 1, disks::take_image),
    ("roll-back", 4, disks::roll_back),
    ("add", 2, operator::add),
    ("drain", 1, operator::drain),
    ("remove", 1, operator::remove),
    ("gear", 4, operator::gear),
    ("copies", 3, operator::copies),
    ("second-thoughts", 2, operator::second_thoughts),
    ("setting", 1, operator::setting),
    ("tier", 3, operator::tier),
    ("spread", 1, operator::spread),
    ("scrub", 1, operator::scrub),
    ("fsck", 1, operator::fsck),
    ("backup", 1, operator::backup),
    ("upgrade", 2, operator::upgrade),
    ("recover", 1, disasters::recover),
    ("restore", 1, disasters::restore),
];

pub fn kind_names() -> PossibleValuesParser {
    KINDS.iter().map(|(name, ..)| *name).into()
}

/// Each seed leaves some kinds out and favours others, since one fault can hide another's effects.
pub fn menu(rng: &mut Rng, only: &[String]) -> Vec<(u32, Inject)> {
    let weigh = |(name, weight, inject): &(&str, u32, Inject)| match only {
        // The first can always be done, so that a run ends. The others finish what a fault began.
        [] if ["slow-network", "old-disk", "roll-back"].contains(name) => (*weight, *inject),
        [] => (weight * rng.pick([0, 0, 1, 1, 4]), *inject),
        _ if only.iter().any(|it| it == name) => (weight * 20, *inject),
        _ => (u32::from(*name == "slow-network"), *inject),
    };
    KINDS.iter().map(weigh).collect()
}

pub fn inject(run: &mut Run, menu: &[(u32, Inject)]) -> Outcome<bool> {
    if run.afflictions.cures.len() >= run.shape.faults_at_once {
        return Ok(false);
    }
    for _ in 0..8 {
        if run.rng.weighted(menu)(run)? {
            return Ok(true);
        }
    }
    Ok(false)
}

type Cure = Box<dyn FnOnce(&mut Run)>;

/// The faults that are going on.
#[derive(Default)]
pub struct Afflictions {
    cures: Vec<(Duration, String, Cure)>,
    /// When the last of them ended.
    calm_since: Duration,
}

impl Afflictions {
    fn calm_for(&self) -> Duration {
        match self.cures.is_empty() {
            true => now() - self.calm_since,
            false => Duration::ZERO,
        }
    }
}

/// Notes a fault that has just begun, and has it end by itself. Most are short, and some outlast
/// the longer timeouts.
fn lasting(run: &mut Run, what: String, cure: impl FnOnce(&mut Run) + 'static) -> Outcome<bool> {
    let lengths = [(5, 50..2_000), (4, 2_000..7_000), (1, 7_000..35_000)];
    let length = run.rng.weighted(&lengths).clone();
    let end = now() + run.rng.milliseconds(length);
    history::event(&what);
    run.afflictions.cures.push((end, what, Box::new(cure)));
    Ok(true)
}

pub fn end_those_due(run: &mut Run) {
    end_those_before(run, now());
}

fn end_those_before(run: &mut Run, time: Duration) {
    let due = Vec::from_iter(
        run.afflictions
            .cures
            .extract_if(.., |(end, ..)| *end <= time),
    );
    for (_, what, cure) in due {
        history::event(format_args!("over: {what}"));
        cure(run);
        run.afflictions.calm_since = now();
    }
}

/// The number of a node that runs, and that no other fault holds.
fn free_node(run: &mut Run) -> Option<usize> {
    let nodes = run.cluster.nodes.iter().enumerate();
    let free = nodes.filter(|(_, node)| !node.is_held && node.is_running(&run.cluster.world));
    run.rng
        .choice(Vec::from_iter(free.map(|(number, _)| number)))
}
