//! Showing long jobs: a bar on a terminal, and a log line now and then elsewhere.

use std::sync::Mutex;
use std::time::{Duration, Instant};

use coopmint_engine::Task;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

const LOG_EVERY: Duration = Duration::from_secs(2);

pub(crate) struct Meter {
    bar: ProgressBar,
    logged: Mutex<Instant>,
}

impl Meter {
    pub(crate) fn new() -> Meter {
        let style = ProgressStyle::with_template("{msg} {wide_bar} {percent}%");
        let bar = ProgressBar::no_length().with_style(style.expect("the template is valid"));
        Meter { bar: bar.with_finish(ProgressFinish::AndClear), logged: Mutex::new(Instant::now()) }
    }

    /// What the engine reports to.
    pub(crate) fn progress(&self) -> impl Fn(Task, u64, u64) + Sync {
        |task, done, total| self.show(task, done, total)
    }

    pub(crate) fn show(&self, task: Task, done: u64, total: u64) {
        let job = match task {
            Task::Snapshot => "loading the snapshot",
            Task::Replay => "replaying the ledger",
            Task::Index => "indexing transactions",
            Task::Hashes => "checking hashes and checkpoints",
            Task::Import => "importing the fork's coins",
            Task::Base => "loading the fork's coins",
            _ => "working",
        };
        self.bar.set_message(job);
        self.bar.set_length(total);
        self.bar.set_position(done);
        if self.bar.is_hidden()
            && let Ok(mut logged) = self.logged.try_lock()
            && logged.elapsed() >= LOG_EVERY
        {
            *logged = Instant::now();
            tracing::info!("{job}: {}%", 100 * done / total.max(1));
        }
    }
}
