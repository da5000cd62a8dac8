//! A daily schedule of gears, such as `07:30=2, 22:00=1`.

use std::collections::BTreeMap;
use std::str::FromStr;

use thiserror::Error;

const MINUTES_PER_DAY: i64 = 24 * 60;

/// The lowest gear allowed, from each minute of the day in UTC.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Schedule(BTreeMap<i64, u8>);

#[derive(Clone, Debug, Error, PartialEq, Eq)]
#[error("{0:?} is not a time of day and a gear, as in `07:30=2, 22:00=1`; `none` is no schedule")]
pub struct ScheduleError(String);

impl FromStr for Schedule {
    type Err = ScheduleError;

    fn from_str(text: &str) -> Result<Self, ScheduleError> {
        let row = |row: &str| {
            let (time, gear) = row.split_once('=')?;
            let (hour, minute) = time.trim().split_once(':')?;
            let (hour, minute): (u8, u8) = (hour.parse().ok()?, minute.parse().ok()?);
            let gear = gear.trim().parse().ok().filter(|gear| *gear > 0)?;
            (hour < 24 && minute < 60).then_some((i64::from(hour) * 60 + i64::from(minute), gear))
        };
        let rows = text
            .split(',')
            .map(str::trim)
            .filter(|_| !matches!(text, "" | "none"));
        rows.map(|text| row(text).ok_or_else(|| ScheduleError(text.into())))
            .collect::<Result<_, _>>()
            .map(Self)
    }
}

impl Schedule {
    /// Before the first entry of the day, the last entry of the previous day applies.
    pub fn gear_at(&self, unix_seconds: i64) -> Option<u8> {
        let minute = unix_seconds.div_euclid(60).rem_euclid(MINUTES_PER_DAY);
        self.0
            .range(..=minute)
            .next_back()
            .or(self.0.last_key_value())
            .map(|(_, gear)| *gear)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_schedule_wraps_around_midnight() {
        let schedule: Schedule = "22:00=1, 7:30 = 3".parse().unwrap();
        let gears = [0, 449, 450, 1319, 1320, 1440 + 450]
            .map(|minute| schedule.gear_at(minute * 60).unwrap());
        assert_eq!(gears, [1, 1, 3, 3, 1, 3]);
        assert_eq!("none".parse::<Schedule>().unwrap().gear_at(0), None);
    }

    #[test]
    fn a_bad_row_is_named() {
        for bad in ["24:00=1", "8=2", "08:60=1", "08:00=0", "08:00", ""] {
            assert_eq!(
                format!("01:00=1,{bad}").parse::<Schedule>(),
                Err(ScheduleError(bad.into()))
            );
        }
    }
}
