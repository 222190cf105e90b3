//! When blocks are sealed: on the clock, at whole multiples of the interval.

use std::num::NonZeroU32;
use std::time::Duration;

use coopmint_protocol::Timestamp;

/// Turns readings of a clock that may step into slots to seal.
///
/// However many slots a pause or a forward step skips, one block is sealed. After
/// a step back sealing goes on by the new time, and only the last slot is not repeated.
#[derive(Debug)]
pub struct Schedule {
    interval_seconds: NonZeroU32,
    /// The start of the interval that the last reading fell in.
    current: u32,
    sealed: Option<u32>,
}

impl Schedule {
    /// A schedule whose first slot is the one after `now`.
    pub fn new(interval_seconds: NonZeroU32, now: Timestamp) -> Schedule {
        Schedule { interval_seconds, current: slot_before(now, interval_seconds), sealed: None }
    }

    /// The slot that has come since the last reading, if any.
    pub fn due(&mut self, now: Timestamp) -> Option<Timestamp> {
        let slot = slot_before(now, self.interval_seconds);
        let before = std::mem::replace(&mut self.current, slot);
        (slot > before && self.sealed != Some(slot)).then(|| {
            self.sealed = Some(slot);
            Timestamp::from_seconds(slot)
        })
    }

    /// How long until the next slot, if the clock does not step.
    pub fn wait(&self, now: Timestamp) -> Duration {
        let next = self.current.saturating_add(self.interval_seconds.get());
        Duration::from_micros(Timestamp::from_seconds(next).0.saturating_sub(now.0))
    }
}

fn slot_before(now: Timestamp, interval_seconds: NonZeroU32) -> u32 {
    now.seconds() - now.seconds() % interval_seconds
}

#[cfg(test)]
mod tests {
    use super::*;

    fn slots(readings: &[u32]) -> Vec<u32> {
        let interval = NonZeroU32::new(600).unwrap();
        let mut schedule = Schedule::new(interval, Timestamp::from_seconds(readings[0]));
        let due = readings.iter().filter_map(|&now| schedule.due(Timestamp::from_seconds(now)));
        due.map(Timestamp::seconds).collect()
    }

    #[test]
    fn each_slot_is_sealed_once() {
        assert_eq!(slots(&[6010, 6599, 6600, 6601, 7199, 7200]), [6600, 7200]);
    }

    #[test]
    fn a_forward_step_skips_the_slots_between() {
        assert_eq!(slots(&[6010, 60_050, 60_599, 60_600]), [60_000, 60_600]);
    }

    #[test]
    fn a_small_step_back_does_not_repeat_a_slot() {
        assert_eq!(slots(&[6590, 6600, 6598, 6600, 7200]), [6600, 7200]);
    }

    #[test]
    fn a_large_step_back_does_not_stop_the_blocks() {
        assert_eq!(slots(&[59_990, 60_000, 6010, 6600, 7200]), [60_000, 6600, 7200]);
    }
}
