//! A write never lowers `ctime`, as a `chmod` may have overtaken it. So after a wrong clock, its
//! own or an earlier writer's, it would leave `ctime` as it is, and backups would miss it.

use rdfs_common::inode::Timestamp;

/// Sound clocks agree to within this.
const SKEW_SECONDS: i64 = 1;
/// A write is seldom overtaken by more than this.
const DELAY_SECONDS: i64 = 5;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stamp {
    Sound,
    /// The inode's `ctime` must first be brought back to the present.
    InodeIsAhead,
    /// The write must be stamped by the leader.
    WriteIsBehind,
}

pub fn is_ahead(time: Timestamp, now: Timestamp) -> bool {
    time.seconds > now.seconds.saturating_add(SKEW_SECONDS)
}

pub fn judge(ctime: Timestamp, written: Timestamp, now: Timestamp) -> Stamp {
    if is_ahead(ctime, now) && is_ahead(ctime, written) {
        Stamp::InodeIsAhead
    } else if ctime.seconds > written.seconds.saturating_add(DELAY_SECONDS) {
        Stamp::WriteIsBehind
    } else {
        Stamp::Sound
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_write_that_a_wrong_clock_would_hide_is_corrected() {
        let at = |seconds| Timestamp { seconds, nanos: 0 };
        for (ctime, written, expected) in [
            (10, 1000, Stamp::Sound),
            // A chmod overtook it.
            (1000, 998, Stamp::Sound),
            // The writer's clock is still ahead.
            (5000, 5000, Stamp::Sound),
            (5000, 1000, Stamp::InodeIsAhead),
            (i64::MAX, i64::MIN, Stamp::InodeIsAhead),
            (1000, 10, Stamp::WriteIsBehind),
        ] {
            assert_eq!(judge(at(ctime), at(written), at(1000)), expected);
        }
    }
}
