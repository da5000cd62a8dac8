//! Chooses the gear from the load. It shifts up sooner, and at a higher load, than it shifts down,
//! so that a steady load settles in one gear.

use std::time::{Duration, Instant};

const SHIFT_UP_ABOVE: f64 = 0.8;
const SHIFT_DOWN_BELOW: f64 = 0.5;

pub struct Conditions {
    /// In nodes' worth.
    pub load: f64,
    pub gear: u8,
    /// The gears that may be chosen, lowest first, each with how many nodes it has awake.
    pub gears: Vec<(u8, usize)>,
    pub up_after: Duration,
    pub down_after: Duration,
}

#[derive(Default)]
pub struct Governor {
    high_since: Option<Instant>,
    /// Also the highest gear that has been needed since.
    low_since: Option<(Instant, u8)>,
}

impl Governor {
    pub fn decide(&mut self, conditions: &Conditions, now: Instant) -> Option<u8> {
        let Conditions {
            load,
            gear,
            gears,
            up_after,
            down_after,
        } = conditions;
        let carrying = |share: f64| {
            gears
                .iter()
                .find(|(_, nodes)| *load <= *nodes as f64 * share)
                .or(gears.last())
                .map(|(gear, _)| *gear)
        };
        let (up, down) = (carrying(SHIFT_UP_ABOVE)?, carrying(SHIFT_DOWN_BELOW)?);
        self.high_since = (up > *gear).then(|| self.high_since.unwrap_or(now));
        self.low_since = (down < *gear).then(|| {
            self.low_since
                .map_or((now, down), |(since, needed)| (since, needed.max(down)))
        });
        let is_barred = gears.first().is_some_and(|(least, _)| gear < least);
        let choice = match (self.high_since, self.low_since) {
            (Some(since), _) if is_barred || now >= since + *up_after => up,
            (_, Some((since, needed))) if now >= since + *down_after => needed,
            _ => return None,
        };
        *self = Self::default();
        Some(choice)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which it shifts, and to what, for a load in each second.
    fn shifts(mut gear: u8, gears: &[(u8, usize)], loads: &[f64]) -> Vec<(usize, u8)> {
        let (mut governor, start) = (Governor::default(), Instant::now());
        let (up_after, down_after) = (Duration::from_secs(2), Duration::from_secs(4));
        let shift = |(second, &load): (usize, &f64)| {
            let conditions = Conditions {
                load,
                gear,
                gears: gears.to_vec(),
                up_after,
                down_after,
            };
            gear = governor.decide(&conditions, start + Duration::from_secs(second as u64))?;
            Some((second, gear))
        };
        loads.iter().enumerate().filter_map(shift).collect()
    }

    const GEARS: &[(u8, usize)] = &[(1, 3), (2, 6), (3, 12)];

    #[test]
    fn a_lasting_load_shifts_up_and_a_spike_does_not() {
        assert_eq!(
            shifts(1, GEARS, &[9.0, 9.0, 0.0, 3.0, 3.0, 3.0, 3.0]),
            [(5, 2)]
        );
        assert_eq!(shifts(1, GEARS, &[99.0; 3]), [(2, 3)]);
    }

    #[test]
    fn a_load_between_the_thresholds_stays_in_whichever_gear_it_is_in() {
        assert_eq!(shifts(1, GEARS, &[2.0; 20]), []);
        assert_eq!(shifts(2, GEARS, &[2.0; 20]), []);
    }

    #[test]
    fn it_shifts_down_only_as_far_as_the_whole_quiet_spell_allows() {
        assert_eq!(
            shifts(
                3,
                GEARS,
                &[0.0, 2.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0]
            ),
            [(4, 2), (9, 1)]
        );
    }

    #[test]
    fn a_gear_that_is_not_allowed_is_left_at_once() {
        assert_eq!(shifts(1, &GEARS[1..], &[0.0; 10]), [(0, 2)]);
    }
}
