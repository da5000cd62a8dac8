//! A file's heat, and how the end of an interval changes it. This is stored, and part of `apply`.

use rdfs_common::tier::{Policy, Tier, Want};
use serde::{Deserialize, Serialize};

/// Kept with each inode.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Heat {
    pub rest: Rest,
    /// In the last interval.
    pub was_hot: bool,
    pub extra_copies: u8,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub enum Rest {
    /// It has never been too large to keep with its inode.
    #[default]
    Untiered,
    /// In this interval. Idle intervals are not logged, so its number is known only at its end.
    Written,
    /// The last interval in which it was hot or written.
    Since(u64),
    Cold,
}

/// What the end of an interval does to one file.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum HeatChange {
    Heat {
        most_extra: u8,
    },
    /// One copy at a time, so that a file does not flip between the tiers.
    Cool,
    Settle,
    /// Unless it has been written or hot since.
    Chill {
        since: u64,
    },
    /// For a cold file that could not be coded: it falls due again.
    Defer,
}

impl Heat {
    pub fn after(self, change: HeatChange, interval: u64) -> Self {
        let Self {
            rest, extra_copies, ..
        } = self;
        match change {
            _ if rest == Rest::Untiered => self,
            HeatChange::Heat { most_extra } => Self {
                rest: if rest == Rest::Written {
                    rest
                } else {
                    Rest::Since(interval)
                },
                was_hot: true,
                extra_copies: extra_copies.saturating_add(1).min(most_extra),
            },
            HeatChange::Cool => Self {
                rest,
                was_hot: false,
                extra_copies: extra_copies.saturating_sub(1),
            },
            HeatChange::Settle if rest == Rest::Written => Self {
                rest: Rest::Since(interval),
                ..self
            },
            HeatChange::Chill { since } if rest == Rest::Since(since) => Self {
                rest: Rest::Cold,
                ..Self::default()
            },
            HeatChange::Defer if rest == Rest::Cold => Self {
                rest: Rest::Since(0),
                ..self
            },
            HeatChange::Settle | HeatChange::Chill { .. } | HeatChange::Defer => self,
        }
    }

    pub fn needs_cooling(self) -> bool {
        self.was_hot || self.extra_copies > 0
    }

    pub fn tier(self, policy: Policy) -> Tier {
        match (policy.pin, self.rest) {
            (_, Rest::Untiered) | (Some(Tier::Cold), Rest::Written) => Tier::Warm,
            (Some(pin), _) => pin,
            (None, Rest::Cold) => Tier::Cold,
            (None, _) if self.needs_cooling() => Tier::Hot,
            (None, _) => Tier::Warm,
        }
    }

    pub fn want(self, policy: Policy) -> Want {
        let extra = match policy.pin {
            None => self.extra_copies,
            Some(Tier::Hot) => self.extra_copies.max(1),
            Some(Tier::Warm | Tier::Cold) => 0,
        };
        Want {
            copies: policy.copies,
            extra,
        }
    }

    /// Whether its blocks must be coded or must not be. `None` for a warm file, whose blocks stay
    /// as they are: one small write is no reason to decode the rest.
    pub fn wants_code(self, policy: Policy) -> Option<bool> {
        match self.tier(policy) {
            Tier::Cold => Some(true),
            Tier::Warm if policy.pin != Some(Tier::Warm) => None,
            Tier::Hot | Tier::Warm => Some(false),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_file_gains_and_loses_a_copy_an_interval_and_a_write_puts_off_its_coding() {
        let (policy, mut heat) = (
            Policy::default(),
            Heat {
                rest: Rest::Cold,
                ..Heat::default()
            },
        );
        let hot = HeatChange::Heat { most_extra: 2 };
        for (interval, change, tier, extra) in [
            (1, hot, Tier::Hot, 1),
            (2, hot, Tier::Hot, 2),
            (3, hot, Tier::Hot, 2),
            (4, HeatChange::Cool, Tier::Hot, 1),
            (5, HeatChange::Cool, Tier::Warm, 0),
            (6, HeatChange::Chill { since: 2 }, Tier::Warm, 0),
        ] {
            heat = heat.after(change, interval);
            assert_eq!((heat.tier(policy), heat.want(policy).extra), (tier, extra));
        }
        let (chill, written) = (
            HeatChange::Chill { since: 3 },
            Heat {
                rest: Rest::Written,
                ..heat
            },
        );
        assert_eq!(heat.after(chill, 7).tier(policy), Tier::Cold);
        assert_eq!(written.after(chill, 7), written);
    }
}
