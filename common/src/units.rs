//! Sizes and durations as people write them.

use std::time::{Duration, UNIX_EPOCH};

use bytesize::ByteSize;
use thiserror::Error;

use crate::inode::Timestamp;

/// Far enough to mean "never", and near enough to add to any clock reading.
const MAX_DURATION: Duration = Duration::from_secs(100 * 365 * 24 * 60 * 60);

#[derive(Clone, Debug, Error, PartialEq, Eq)]
pub enum UnitError {
    #[error("{0:?} is not a size; write one such as 512KiB, 4MiB or 2GB")]
    NotSize(String),
    #[error("{0:?} is not a duration; write one with its unit, such as 500ms, 30s or 10m")]
    NotDuration(String),
    #[error("{0:?} is too large")]
    TooLarge(String),
}

/// A bare number counts bytes. `MB` is a million of them, and `MiB` is 2^20.
pub fn parse_size(text: &str) -> Result<u64, UnitError> {
    match text.trim().parse() {
        // The parser saturates.
        Ok(ByteSize(u64::MAX)) => Err(UnitError::TooLarge(text.into())),
        Ok(ByteSize(bytes)) => Ok(bytes),
        Err(_) => Err(UnitError::NotSize(text.into())),
    }
}

pub fn parse_duration(text: &str) -> Result<Duration, UnitError> {
    let parse = |part: &str| match humantime::parse_duration(part) {
        Ok(duration) if duration <= MAX_DURATION => Ok(duration),
        Ok(_) | Err(humantime::DurationError::NumberOverflow) => {
            Err(UnitError::TooLarge(text.into()))
        }
        Err(_) => Err(UnitError::NotDuration(text.into())),
    };
    // Otherwise `10M` would be ten months.
    let whole = text.trim().to_ascii_lowercase();
    // `humantime` panics if the terms add up to exactly 2^64 seconds, so each is bounded first.
    let mut rest = whole.as_str();
    while !rest.is_empty() {
        let is_letter = |character: char| character.is_ascii_lowercase();
        let after_number = rest.trim_start_matches(|character| !is_letter(character));
        let after_unit = after_number.trim_start_matches(is_letter);
        parse(&rest[..rest.len() - after_unit.len()])?;
        rest = after_unit;
    }
    parse(&whole)
}

/// A duration where a bare number counts seconds.
pub fn parse_seconds(text: &str) -> Result<Duration, UnitError> {
    match text.trim().parse::<f64>() {
        Ok(seconds) if seconds > MAX_DURATION.as_secs_f64() => {
            Err(UnitError::TooLarge(text.into()))
        }
        Ok(seconds) => {
            Duration::try_from_secs_f64(seconds).map_err(|_| UnitError::NotDuration(text.into()))
        }
        Err(_) => parse_duration(text),
    }
}

/// `none`, like 0, is no deadline.
pub fn parse_deadline(text: &str) -> Result<Option<Duration>, UnitError> {
    match text.trim() {
        "none" | "0" => Ok(None),
        text => Ok(Some(parse_duration(text)?).filter(|deadline| !deadline.is_zero())),
    }
}

/// RFC 3339, to the second and in UTC. A time that has no such form is moved to the nearest that has.
pub fn format_time(time: Timestamp) -> String {
    const LAST_SECOND_OF_9999: i64 = 253_402_300_799;
    let since = Duration::from_secs(time.seconds.clamp(0, LAST_SECOND_OF_9999) as u64);
    humantime::format_rfc3339_seconds(UNIX_EPOCH + since).to_string()
}

pub fn format_size(bytes: u64) -> String {
    ByteSize(bytes).display().iec().to_string()
}

pub fn format_duration(duration: Duration) -> String {
    humantime::format_duration(duration).to_string()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sizes_are_read_as_people_write_them() {
        for text in ["4MiB", " 4 mib ", "4096KiB", "4194304"] {
            assert_eq!(parse_size(text), Ok(4 << 20), "{text}");
        }
        assert_eq!(parse_size("1.5GB"), Ok(1_500_000_000));
        for text in ["", "-1", "1,5GB", "4 parsecs", "99999999999PiB"] {
            assert!(parse_size(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_are_read_as_people_write_them() {
        for text in ["10m", "10M", "10 minutes", "9m 60s", "600s"] {
            assert_eq!(parse_duration(text), Ok(Duration::from_secs(600)), "{text}");
        }
        for text in ["", "10", "-1s", "soon", "5000years"] {
            assert!(parse_duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn terms_that_add_up_to_more_than_a_duration_holds_are_too_large() {
        for text in [
            "18446744073709551615s 1000000000ns",
            "500ms 18446744073709551615.5s",
            "307445734561825860m15s500ms500000µs",
            "60y 60y",
        ] {
            assert_eq!(parse_duration(text), Err(UnitError::TooLarge(text.into())));
        }
        let sum = parse_duration("1.5s 499 ms1000µs");
        assert_eq!(sum, Ok(Duration::from_secs(2)));
    }

    #[test]
    fn a_bare_number_counts_seconds_where_that_is_the_unit() {
        assert_eq!(parse_seconds("1.5"), Ok(Duration::from_millis(1500)));
        assert_eq!(parse_seconds("2m"), Ok(Duration::from_secs(120)));
        for text in ["-1", "nan", "inf", "1e300"] {
            assert!(parse_seconds(text).is_err(), "{text}");
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: proptest::test_runner::RngSeed::Fixed(1),
            ..ProptestConfig::default()
        })]

        #[test]
        fn no_text_panics_a_parser(text in "([0-9]{0,22}\\.?[0-9]{0,22} ?(s|ns|y|PiB|é|e9)?){0,3}") {
            let _ = (parse_size(&text), parse_duration(&text), parse_seconds(&text));
        }
    }
}
