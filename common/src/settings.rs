//! Cluster settings. A new one takes a row in [`KNOWN`] and an accessor.

mod choices;

use std::collections::BTreeMap;

use std::num::NonZeroU64;
use std::str::FromStr;
use std::time::Duration;

use serde::{Deserialize, Serialize};
use thiserror::Error;

pub use self::choices::{DeletionPolicy, PlacementPolicy, ReflectMode, RepairPolicy};
use crate::level::Level;
use crate::limits::{MAX_COPIES, MAX_SNAPSHOTS};
use crate::schedule::{Schedule, ScheduleError};
use crate::spelling::suggest;
use crate::tier::{Coding, NotCode};
use crate::units::{UnitError, format_duration, parse_deadline, parse_duration, parse_size};
use crate::wire::Period;

/// Not a setting that an operator can change. It is kept here since release 1 carries unknown keys.
const LEVEL: &str = "level";
const COPIES: &str = "copies";
const FENCE_AFTER: &str = "mount.fence_after";
const REPAIR_AFTER: &str = "repair.after";
const REPAIR_POLICY: &str = "repair.policy";
const REPAIR_RATE: &str = "repair.rate";
const REPAIR_STREAMS: &str = "repair.streams";
const SCRUB_INTERVAL: &str = "scrub.interval";
const SCRUB_RATE: &str = "scrub.rate";
const REFLECT_MODE: &str = "reflect.mode";
const WAKE_TIMEOUT: &str = "gear.wake_timeout";
const NODE_LOAD: &str = "gear.node_load";
const UP_AFTER: &str = "gear.up_after";
const DOWN_AFTER: &str = "gear.down_after";
const SCHEDULE: &str = "gear.schedule";
const AUTO_BELOW_COPIES: &str = "gear.auto_below_copies";
const PLACEMENT_POLICY: &str = "placement.policy";
const DEADLINE: &str = "placement.deadline";
const DELETION_POLICY: &str = "deletion.policy";
const TIER_INTERVAL: &str = "tier.interval";
const COLD_AFTER: &str = "tier.cold_after";
const HOT_READS: &str = "tier.hot_reads";
const HOT_COPIES: &str = "tier.max_copies";
const TIER_CODE: &str = "tier.code";
const TRASH_KEEP: &str = "trash.keep";
const HOURLY: &str = "snapshot.hourly";
const DAILY: &str = "snapshot.daily";
const WEEKLY: &str = "snapshot.weekly";
/// So that the schedule leaves room for other snapshots.
const SCHEDULED: Parser = Parser::Count {
    min: 0,
    max: MAX_SNAPSHOTS / 4,
};

pub const KNOWN: &[Setting] = &[
    Setting {
        key: COPIES,
        default: "3",
        help: "How many nodes keep a copy of each block",
        parser: Parser::Count {
            min: 1,
            max: MAX_COPIES,
        },
    },
    Setting {
        key: FENCE_AFTER,
        default: "30s",
        help: "How long a mount may be out of contact before it loses its locks and unsynced writes",
        parser: Parser::Duration {
            min: Duration::from_secs(3),
        },
    },
    Setting {
        key: REPAIR_AFTER,
        default: "10m",
        help: "How long a node is down before its blocks and metadata are rebuilt on other nodes",
        parser: Parser::Duration {
            min: Duration::ZERO,
        },
    },
    Setting {
        key: REPAIR_POLICY,
        default: "optimal",
        help: "How repair work is divided among nodes: optimal (most evenly), ring or random",
        parser: Parser::Word(RepairPolicy::NAMES),
    },
    Setting {
        key: REPAIR_RATE,
        default: "100MiB",
        help: "Bytes per second that each node may send for repair, drain or rebalance; 0 for no limit",
        parser: Parser::Rate,
    },
    Setting {
        key: REPAIR_STREAMS,
        default: "8",
        help: "Parallel transfers that each node may use for repair, drain or rebalance",
        parser: Parser::Count { min: 1, max: 16 },
    },
    Setting {
        key: SCRUB_INTERVAL,
        default: "7d",
        help: "The time between background checks of all stored bytes",
        parser: Parser::Duration {
            min: Duration::from_secs(1),
        },
    },
    Setting {
        key: SCRUB_RATE,
        default: "16MiB",
        help: "Bytes per second that each shard may read for a background scrub; 0 for no limit",
        parser: Parser::Rate,
    },
    Setting {
        key: REFLECT_MODE,
        default: "batched",
        help: "How woken nodes get the blocks they missed: batched (fastest), sequential or connection-per-block",
        parser: Parser::Word(ReflectMode::NAMES),
    },
    Setting {
        key: WAKE_TIMEOUT,
        default: "5m",
        help: "How long a node may take to wake before it counts as down",
        parser: Parser::Duration {
            min: Duration::from_secs(1),
        },
    },
    Setting {
        key: NODE_LOAD,
        default: "2000",
        help: "For `gear auto`: requests per second that one node can handle; 64 KiB of data counts as one",
        parser: Parser::Count {
            min: 1,
            max: 1 << 30,
        },
    },
    Setting {
        key: UP_AFTER,
        default: "10s",
        help: "For `gear auto`: how long the load must stay high before a shift up",
        parser: Parser::Duration {
            min: Duration::ZERO,
        },
    },
    Setting {
        key: DOWN_AFTER,
        default: "10m",
        help: "For `gear auto`: how long the load must stay low before a shift down",
        parser: Parser::Duration {
            min: Duration::from_secs(1),
        },
    },
    Setting {
        key: SCHEDULE,
        default: "none",
        help: "For `gear auto`: the lowest gear allowed from each time of day in UTC, as in 07:30=2,22:00=1",
        parser: Parser::Schedule,
    },
    Setting {
        key: AUTO_BELOW_COPIES,
        default: "false",
        help: "Whether `gear auto` may use a gear with fewer nodes than `copies`",
        parser: Parser::Word(&["false", "true"]),
    },
    Setting {
        key: PLACEMENT_POLICY,
        default: "qos",
        help: "How nodes are chosen for a new block: qos (by speed, space and load), fastest or random",
        parser: Parser::Word(PlacementPolicy::NAMES),
    },
    Setting {
        key: DEADLINE,
        default: "none",
        help: "Avoid nodes to which copying a 4 MiB block takes longer than this",
        parser: Parser::Deadline,
    },
    Setting {
        key: DELETION_POLICY,
        default: "hard",
        help: "Which surplus copies are deleted: hard (by compute power), wbrd (evenly) or hdfs (fullest disk)",
        parser: Parser::Word(DeletionPolicy::NAMES),
    },
    Setting {
        key: TIER_INTERVAL,
        default: "1h",
        help: "How often files are sorted into the hot, warm and cold tiers",
        parser: Parser::Duration {
            min: Duration::from_secs(1),
        },
    },
    Setting {
        key: COLD_AFTER,
        default: "168",
        help: "Erasure-code a file after this many intervals in which it was neither hot nor written",
        parser: Parser::Count {
            min: 1,
            max: 1 << 30,
        },
    },
    Setting {
        key: HOT_READS,
        default: "2",
        help: "The fewest reads in an interval that can make a file hot",
        parser: Parser::Count {
            min: 1,
            max: 1 << 30,
        },
    },
    Setting {
        key: HOT_COPIES,
        default: "6",
        help: "The most copies that a file gets for being hot",
        parser: Parser::Count {
            min: 1,
            max: MAX_COPIES,
        },
    },
    Setting {
        key: TIER_CODE,
        default: "auto",
        help: "How cold files are erasure-coded: auto, none, or data and parity fragments as in 6+4",
        parser: Parser::Coding,
    },
    Setting {
        key: TRASH_KEEP,
        default: "0s",
        help: "How long removed files stay in the trash; 0s for no trash",
        parser: Parser::Duration {
            min: Duration::ZERO,
        },
    },
    Setting {
        key: HOURLY,
        default: "0",
        help: "How many hourly snapshots to keep; 0 to take none",
        parser: SCHEDULED,
    },
    Setting {
        key: DAILY,
        default: "0",
        help: "How many daily snapshots to keep; 0 to take none",
        parser: SCHEDULED,
    },
    Setting {
        key: WEEKLY,
        default: "0",
        help: "How many weekly snapshots to keep; 0 to take none",
        parser: SCHEDULED,
    },
];

#[derive(Debug)]
pub struct Setting {
    pub key: &'static str,
    pub default: &'static str,
    pub help: &'static str,
    parser: Parser,
}

#[derive(Debug)]
enum Parser {
    Count { min: usize, max: usize },
    Duration { min: Duration },
    Rate,
    Schedule,
    Word(&'static [&'static str]),
    Deadline,
    Coding,
}

enum Value {
    Count(usize),
    Duration(Duration),
    Rate(Option<NonZeroU64>),
    Schedule(Schedule),
    Word(&'static str),
    Never,
    Coding(Coding),
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum SettingError {
    #[error("unknown setting `{}`; {suggestion}", key.escape_debug())]
    Unknown { key: String, suggestion: String },
    #[error("`{key}`: {reason}")]
    Invalid {
        key: &'static str,
        reason: ValueError,
    },
}

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum ValueError {
    #[error("{text:?} is not a whole number from {min} to {max}")]
    NotCount {
        text: String,
        min: usize,
        max: usize,
    },
    #[error("{text:?} is too short; the least is {}", format_duration(*min))]
    TooShort { text: String, min: Duration },
    #[error(transparent)]
    Code(#[from] NotCode),
    #[error("{text:?} is not one of {}", words.join(", "))]
    NotWord {
        text: String,
        words: &'static [&'static str],
    },
    #[error(transparent)]
    Schedule(#[from] ScheduleError),
    #[error(transparent)]
    Unit(#[from] UnitError),
}

impl Parser {
    fn parse(&self, text: &str) -> Result<Value, ValueError> {
        match *self {
            Self::Rate => Ok(Value::Rate(NonZeroU64::new(parse_size(
                text.strip_suffix("/s").unwrap_or(text),
            )?))),
            Self::Coding => Ok(Value::Coding(text.parse()?)),
            Self::Deadline => Ok(parse_deadline(text)?.map_or(Value::Never, Value::Duration)),
            Self::Schedule => Ok(Value::Schedule(text.parse()?)),
            Self::Word(words) => {
                let word = words
                    .iter()
                    .find(|word| **word == text)
                    .map(|word| Value::Word(word));
                word.ok_or_else(|| ValueError::NotWord {
                    text: text.into(),
                    words,
                })
            }
            Self::Count { min, max } => match text.parse() {
                Ok(count) if (min..=max).contains(&count) => Ok(Value::Count(count)),
                _ => Err(ValueError::NotCount {
                    text: text.into(),
                    min,
                    max,
                }),
            },
            Self::Duration { min } => match parse_duration(text)? {
                duration if duration >= min => Ok(Value::Duration(duration)),
                _ => Err(ValueError::TooShort {
                    text: text.into(),
                    min,
                }),
            },
        }
    }
}

impl Period {
    /// The setting that says how many of its snapshots are kept.
    pub fn setting(self) -> &'static str {
        match self {
            Self::Hourly => HOURLY,
            Self::Daily => DAILY,
            Self::Weekly => WEEKLY,
        }
    }
}

impl Setting {
    /// The lowest level at which it has an effect.
    pub fn level(&self) -> Level {
        match self.key {
            TRASH_KEEP | HOURLY | DAILY | WEEKLY => Level::TWO,
            _ => Level::ONE,
        }
    }

    pub fn named(key: &str) -> Result<&'static Self, SettingError> {
        let found = KNOWN.iter().find(|setting| setting.key == key);
        found.ok_or_else(|| SettingError::Unknown {
            key: key.into(),
            suggestion: suggest(key, KNOWN.iter().map(|setting| setting.key)),
        })
    }
}

/// The settings that the operator has given. Kept as text, so that a new one changes no format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Settings(BTreeMap<String, String>);

impl Settings {
    pub fn level(&self) -> Level {
        let stored = self.0.get(LEVEL).and_then(|text| text.parse().ok());
        stored.map_or(Level::ONE, Level)
    }

    /// A level never falls.
    pub fn raise_level(&mut self, level: Level) {
        if level > self.level() {
            self.0.insert(LEVEL.into(), level.to_string());
        }
    }

    pub fn copies(&self) -> usize {
        self.count(COPIES)
    }

    pub fn fence_after(&self) -> Duration {
        self.duration(FENCE_AFTER)
    }

    pub fn repair_after(&self) -> Duration {
        self.duration(REPAIR_AFTER)
    }

    pub fn repair_policy(&self) -> RepairPolicy {
        self.choice(REPAIR_POLICY)
    }

    /// Bytes a second; `None` for no limit.
    pub fn repair_rate(&self) -> Option<NonZeroU64> {
        self.rate(REPAIR_RATE)
    }

    pub fn repair_streams(&self) -> usize {
        self.count(REPAIR_STREAMS)
    }

    pub fn scrub_interval(&self) -> Duration {
        self.duration(SCRUB_INTERVAL)
    }

    /// Bytes a second; `None` for no limit.
    pub fn scrub_rate(&self) -> Option<NonZeroU64> {
        self.rate(SCRUB_RATE)
    }

    pub fn reflect_mode(&self) -> ReflectMode {
        self.choice(REFLECT_MODE)
    }

    pub fn wake_timeout(&self) -> Duration {
        self.duration(WAKE_TIMEOUT)
    }

    pub fn node_load(&self) -> usize {
        self.count(NODE_LOAD)
    }

    pub fn gear_up_after(&self) -> Duration {
        self.duration(UP_AFTER)
    }

    pub fn gear_down_after(&self) -> Duration {
        self.duration(DOWN_AFTER)
    }

    pub fn gear_schedule(&self) -> Schedule {
        match self.value(SCHEDULE) {
            Some(Value::Schedule(schedule)) => schedule,
            _ => Schedule::default(),
        }
    }

    pub fn auto_below_copies(&self) -> bool {
        matches!(self.value(AUTO_BELOW_COPIES), Some(Value::Word("true")))
    }

    pub fn placement_policy(&self) -> PlacementPolicy {
        self.choice(PLACEMENT_POLICY)
    }

    pub fn placement_deadline(&self) -> Option<Duration> {
        match self.value(DEADLINE) {
            Some(Value::Duration(deadline)) => Some(deadline),
            _ => None,
        }
    }

    pub fn deletion_policy(&self) -> DeletionPolicy {
        self.choice(DELETION_POLICY)
    }

    pub fn tier_interval(&self) -> Duration {
        self.duration(TIER_INTERVAL)
    }

    pub fn cold_after(&self) -> u64 {
        self.count(COLD_AFTER) as u64
    }

    pub fn hot_reads(&self) -> u64 {
        self.count(HOT_READS) as u64
    }

    pub fn max_hot_copies(&self) -> usize {
        self.count(HOT_COPIES)
    }

    pub fn coding(&self) -> Coding {
        match self.value(TIER_CODE) {
            Some(Value::Coding(coding)) => coding,
            _ => Coding::Auto,
        }
    }

    /// Zero if there is no trash.
    pub fn trash_keep(&self) -> Duration {
        self.duration(TRASH_KEEP)
    }

    pub fn snapshots_kept(&self, period: Period) -> usize {
        self.count(period.setting())
    }

    pub fn get(&self, key: &str) -> Result<&str, SettingError> {
        Setting::named(key).map(|setting| self.text(setting))
    }

    pub fn set(&mut self, key: &str, value: &str) -> Result<(), SettingError> {
        let (Setting { key, parser, .. }, value) = (Setting::named(key)?, value.trim());
        parser
            .parse(value)
            .map_err(|reason| SettingError::Invalid { key, reason })?;
        self.0.insert((*key).into(), value.into());
        Ok(())
    }

    /// Every known setting, with its present value.
    pub fn all(&self) -> impl Iterator<Item = (&'static Setting, &str)> {
        KNOWN.iter().map(|setting| (setting, self.text(setting)))
    }

    /// The keys and values that have been set.
    pub fn given(&self) -> impl Iterator<Item = (&str, &str)> {
        let all = self.0.iter().map(|(key, value)| (&**key, &**value));
        all.filter(|(key, _)| *key != LEVEL)
    }

    fn text(&self, setting: &Setting) -> &str {
        self.0.get(setting.key).map_or(setting.default, |text| text)
    }

    /// A newer node may have stored a value that this one cannot read. The default then stands.
    fn value(&self, key: &str) -> Option<Value> {
        let setting = Setting::named(key).ok()?;
        let parse = |text| setting.parser.parse(text).ok();
        parse(self.text(setting)).or_else(|| parse(setting.default))
    }

    fn choice<T: FromStr>(&self, key: &str) -> T {
        let word = match self.value(key) {
            Some(Value::Word(word)) => word.parse().ok(),
            _ => None,
        };
        word.unwrap_or_else(|| unreachable!("`{key}` is a choice with a valid default"))
    }

    fn count(&self, key: &str) -> usize {
        match self.value(key) {
            Some(Value::Count(count)) => count,
            _ => unreachable!("`{key}` is a count with a valid default"),
        }
    }

    fn rate(&self, key: &str) -> Option<NonZeroU64> {
        match self.value(key) {
            Some(Value::Rate(rate)) => rate,
            _ => unreachable!("`{key}` is a rate with a valid default"),
        }
    }

    fn duration(&self, key: &str) -> Duration {
        match self.value(key) {
            Some(Value::Duration(duration)) => duration,
            _ => unreachable!("`{key}` is a duration with a valid default"),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_default_is_valid() {
        for setting in KNOWN {
            assert_eq!(
                Settings::default().set(setting.key, setting.default),
                Ok(())
            );
        }
    }

    #[test]
    fn a_value_that_was_set_is_read_back() {
        let mut settings = Settings::default();
        settings.set("copies", " 2 ").unwrap();
        settings.set("mount.fence_after", "2m").unwrap();
        assert_eq!((settings.copies(), settings.get("copies")), (2, Ok("2")));
        assert_eq!(settings.fence_after(), Duration::from_secs(120));
    }

    #[test]
    fn a_bad_value_changes_nothing() {
        let mut settings = Settings::default();
        for (key, value) in [(COPIES, "0"), (COPIES, "17"), (FENCE_AFTER, "2s")] {
            assert!(settings.set(key, value).is_err());
        }
        assert_eq!(settings, Settings::default());
    }

    #[test]
    fn a_misspelt_key_suggests_the_right_one() {
        for (typed, meant) in [("copys", COPIES), ("fence-after", FENCE_AFTER)] {
            let error = Settings::default().set(typed, "5").unwrap_err();
            assert!(error.to_string().ends_with(&format!("mean `{meant}`?")));
        }
    }

    #[test]
    fn an_unreadable_stored_value_means_the_default() {
        let stored = [(COPIES, "many"), (FENCE_AFTER, "")];
        let settings = Settings(stored.map(|(key, value)| (key.into(), value.into())).into());
        assert_eq!(settings.copies(), 3);
        assert_eq!(settings.fence_after(), Duration::from_secs(30));
    }
}
