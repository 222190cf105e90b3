//! The time that a node writes and acts on: the system's, unless that has jumped.
//!
//! The ledger's time never runs backwards, so a clock that is a year ahead for one second would
//! spoil a year of it. The system's time is therefore held against the time since boot, which
//! nobody sets. After a jump the node goes on from the time that it had, and says so. It believes
//! the jump once that has lasted as long as it is large.
//!
//! The clock belongs to the process, as the system's does.

use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Duration;

use coopmint_engine::replace_file;
use coopmint_protocol::Timestamp;
use rustix::time::{ClockId, clock_gettime};

/// A smaller step is followed at once.
const TOLERANCE_US: u64 = 2_000_000;
const TICK: Duration = Duration::from_millis(250);
/// While a jump is doubted, this holds the boot's id, the trusted time of that boot, and the doubt.
const FILE: &str = "clock";
const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// When the machine booted, by the time that is trusted.
static BOOT_US: LazyLock<AtomicI64> = LazyLock::new(|| Reading::take().boot_us().into());

/// Both clocks at one moment.
#[derive(Clone, Copy)]
struct Reading {
    system_us: i64,
    uptime_us: i64,
}

impl Reading {
    fn take() -> Reading {
        let uptime_us = || {
            let time = clock_gettime(ClockId::Boottime);
            time.tv_sec * 1_000_000 + time.tv_nsec / 1000
        };
        loop {
            let (before, system, after) = (uptime_us(), Timestamp::now(), uptime_us());
            // A pause between the two would look like a jump.
            if after.abs_diff(before) < TOLERANCE_US / 20 {
                return Reading { system_us: system.0.cast_signed(), uptime_us: after };
            }
        }
    }

    fn boot_us(self) -> i64 {
        self.system_us - self.uptime_us
    }

    /// How far the system's time is ahead of the trusted one, if that is a jump.
    fn jump_us(self, trusted_boot_us: i64) -> Option<i64> {
        Some(self.boot_us() - trusted_boot_us).filter(|jump| jump.unsigned_abs() > TOLERANCE_US)
    }
}

/// The time now.
pub fn now() -> Timestamp {
    let (boot_us, reading) = (BOOT_US.load(Relaxed), Reading::take());
    Timestamp((reading.system_us - reading.jump_us(boot_us).unwrap_or(0)).max(0).cast_unsigned())
}

/// What is wrong with the system's clock, if anything.
pub(crate) fn trouble() -> Option<String> {
    let boot_us = BOOT_US.load(Relaxed);
    let jump_us = Reading::take().jump_us(boot_us)?;
    let (seconds, way) = (jump_us.abs() / 1_000_000, if jump_us > 0 { "ahead" } else { "back" });
    Some(format!(
        "the system clock has jumped {seconds} s {way}, so the node keeps its own time. Set the \
         clock right; if it is right now, restart the node with --trust-clock"
    ))
}

/// Follows the system's clock, and remembers a doubt across restarts.
pub struct Watch {
    path: PathBuf,
    /// The jump that is doubted, and the uptime at which it was first seen.
    doubt: Option<(i64, i64)>,
}

impl Watch {
    /// Takes up a doubt that the last run in `data_dir` had, unless told to `trust` the system.
    ///
    /// A supervisor restarts a node that says it is unwell, which must not let the jump in.
    pub fn open(data_dir: &Path, trust: bool) -> Watch {
        let mut watch = Watch { path: data_dir.join(FILE), doubt: None };
        let kept = || {
            let text = fs::read_to_string(&watch.path).ok()?;
            let numbers = text.strip_prefix(&fs::read_to_string(BOOT_ID).ok()?)?.split_whitespace();
            <[i64; 3]>::try_from(numbers.flat_map(str::parse).collect::<Vec<_>>()).ok()
        };
        if let Some([boot_us, jump_us, since_us]) = kept().filter(|_| !trust) {
            BOOT_US.store(boot_us, Relaxed);
            watch.doubt = Some((jump_us, since_us));
            trouble().into_iter().for_each(|trouble| tracing::error!("{trouble}"));
        }
        watch.tick();
        if watch.doubt.is_none() {
            watch.forget();
        }
        watch
    }

    /// Watches until it is dropped.
    pub async fn run(mut self) {
        loop {
            tokio::time::sleep(TICK).await;
            self.tick();
        }
    }

    fn tick(&mut self) {
        let (before, boot_us, reading) = (self.doubt, BOOT_US.load(Relaxed), Reading::take());
        self.doubt = doubt(before, reading, boot_us);
        if self.doubt.is_none() {
            BOOT_US.store(reading.boot_us(), Relaxed);
        }
        match (before, self.doubt) {
            (_, Some((jump_us, since_us))) if since_us == reading.uptime_us => {
                trouble().into_iter().for_each(|trouble| tracing::error!("{trouble}"));
                let text = fs::read_to_string(BOOT_ID)
                    .map(|id| format!("{id}{boot_us} {jump_us} {since_us}\n"));
                if let Err(error) = text.and_then(|text| replace_file(&self.path, text.as_bytes()))
                {
                    tracing::warn!("cannot write {}: {error}", self.path.display());
                }
            }
            (Some(_), None) => {
                tracing::info!("the node follows the system clock again");
                self.forget();
            }
            _ => {}
        }
    }

    fn forget(&self) {
        let _there_may_be_none = fs::remove_file(&self.path);
    }
}

/// The doubt after `reading`: the jump, and since when it has stood.
fn doubt(before: Option<(i64, i64)>, reading: Reading, boot_us: i64) -> Option<(i64, i64)> {
    let jump_us = reading.jump_us(boot_us)?;
    let same = before.filter(|(earlier, _)| earlier.abs_diff(jump_us) <= TOLERANCE_US);
    let since_us = same.map_or(reading.uptime_us, |(_, since_us)| since_us);
    (reading.uptime_us - since_us < jump_us.abs()).then_some((jump_us, since_us))
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Whether each reading leaves a doubt. It is given as the uptime and the error, in seconds.
    fn doubted<const N: usize>(readings: [(i64, i64); N]) -> [bool; N] {
        let mut last = None;
        readings.map(|(uptime, error)| {
            let (uptime_us, system_us) = (uptime * 1_000_000, (uptime + error) * 1_000_000);
            last = doubt(last, Reading { system_us, uptime_us }, 0);
            last.is_some()
        })
    }

    #[test]
    fn a_jump_is_believed_once_it_has_lasted_as_long_as_it_is_large() {
        assert_eq!(doubted([(0, 1), (1, -30), (30, -30), (31, -30)]), [false, true, true, false]);
        assert_eq!(doubted([(0, 1 << 25), (86_400, 1 << 25), (86_401, 0)]), [true, true, false]);
    }

    #[test]
    fn a_second_jump_gains_nothing_from_the_wait_of_the_first() {
        assert_eq!(doubted([(0, 9000), (8000, 9000), (8001, 7500)]), [true; 3]);
    }
}
