//! The cluster that a seed chooses.

use std::fmt;
use std::time::Duration;

use fastrand::Rng;

use crate::dice::Dice;

pub const MAX_NODES: usize = 12;
pub const MAX_MOUNTS: usize = 4;

/// Each setting that a seed chooses, and that the operator may change, with its values.
pub const SETTINGS: &[(&str, &[&str])] = &[
    ("copies", &["1", "2", "2", "3", "3", "3", "3", "4"]),
    ("mount.fence_after", &["3s", "3s", "5s", "10s", "30s"]),
    ("repair.after", &["0s", "2s", "10s", "10m"]),
    ("repair.policy", &["optimal", "ring", "random"]),
    ("repair.rate", &["0", "4MiB", "100MiB"]),
    ("repair.streams", &["1", "8"]),
    ("scrub.interval", &["30s", "7d", "7d"]),
    (
        "reflect.mode",
        &["batched", "sequential", "connection-per-block"],
    ),
    ("gear.wake_timeout", &["10s", "5m"]),
    ("gear.node_load", &["20", "2000"]),
    ("gear.up_after", &["2s"]),
    ("gear.down_after", &["10s", "10m"]),
    ("placement.policy", &["qos", "fastest", "random"]),
    ("deletion.policy", &["hard", "wbrd", "hdfs"]),
    ("tier.interval", &["5s", "20s", "1h"]),
    ("tier.cold_after", &["1", "3", "168"]),
];

#[derive(Clone, Copy, Debug)]
pub enum Sleep {
    Idle,
    Exit,
    Suspend,
}

#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub rack: usize,
    pub gear: u8,
    pub capacity: u32,
}

pub struct Shape {
    pub nodes: Vec<Place>,
    pub mounts: usize,
    racks: usize,
    gears: u8,
    pub sleep: Sleep,
    pub settings: Vec<(&'static str, &'static str)>,
    pub starts_at_level_1: bool,
    pub latency: Duration,
    /// The longest that a sound disk takes to sync.
    pub sync_time: Duration,
    /// The longest that a program rests between two pieces of work.
    pub rest: Duration,
    pub faults_at_once: usize,
    /// The longest pause between two faults.
    pub lull: Duration,
}

impl Shape {
    /// Three nodes with the default settings.
    pub fn plain() -> Self {
        let place = |rack| Place {
            rack,
            gear: 1,
            capacity: 1,
        };
        Self {
            nodes: (0..3).map(place).collect(),
            mounts: 2,
            racks: MAX_NODES,
            gears: 1,
            sleep: Sleep::Idle,
            settings: Vec::new(),
            starts_at_level_1: false,
            latency: Duration::from_micros(500),
            sync_time: Duration::from_millis(2),
            rest: Duration::from_secs(1),
            faults_at_once: 1,
            lull: Duration::from_secs(2),
        }
    }

    pub fn choose(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed.rotate_left(32));
        let sizes = [
            (1, 1..3),
            (6, 3..4),
            (6, 4..6),
            (2, 6..9),
            (1, 9..MAX_NODES + 1),
        ];
        let size = rng.weighted(&sizes).clone();
        let size = rng.usize(size);
        let mut shape = Self {
            nodes: Vec::new(),
            mounts: rng.usize(2..=MAX_MOUNTS),
            racks: rng.pick([1, 2, 3, MAX_NODES]),
            gears: rng.pick([1, 2, 2, 3]),
            sleep: rng.pick([Sleep::Idle, Sleep::Exit, Sleep::Suspend]),
            settings: (SETTINGS.iter())
                .map(|(key, values)| (*key, values[rng.usize(..values.len())]))
                .collect(),
            starts_at_level_1: rng.one_in(8),
            latency: Duration::from_micros(rng.pick([50, 200, 2000])),
            sync_time: Duration::from_millis(rng.pick([0, 2, 20])),
            rest: Duration::from_millis(rng.pick([500, 1000, 2000])),
            faults_at_once: rng.pick([1, 2, 2, 4]),
            lull: Duration::from_secs(rng.pick([2, 5, 8])),
        };
        let always_awake = rng.pick([1, 2, 3, 3, 3]);
        for number in 0..size {
            let mut place = shape.new_place(&mut rng);
            place.gear = if number < always_awake { 1 } else { place.gear };
            shape.nodes.push(place);
        }
        shape
    }

    pub fn new_place(&self, rng: &mut Rng) -> Place {
        Place {
            rack: rng.usize(..self.racks),
            gear: rng.u8(1..=self.gears),
            capacity: rng.u32(1..=8),
        }
    }
}

impl fmt::Display for Shape {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} mounts; nodes by rack/gear:", self.mounts)?;
        for Place { rack, gear, .. } in &self.nodes {
            write!(f, " r{rack}/{gear}")?;
        }
        let level = if self.starts_at_level_1 { 1 } else { 2 };
        write!(f, "; level {level}; sleep {:?};", self.sleep)?;
        (self.settings.iter()).try_for_each(|(key, value)| write!(f, " {key}={value}"))
    }
}
