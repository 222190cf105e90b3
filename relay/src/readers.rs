//! The threads that make large answers for strangers.

use crossbeam::channel::{Receiver, Sender, bounded};

type Task = Box<dyn FnOnce() + Send>;

/// The queue of the readers' threads. Each job in it has a turn, and there is a thread for each.
pub(crate) struct Readers {
    threads: usize,
    queue: (Sender<Task>, Receiver<Task>),
}

impl Readers {
    pub(crate) fn new(threads: usize) -> Readers {
        Readers { threads, queue: bounded(threads) }
    }

    /// The job of each thread. It ends only when this is dropped.
    pub(crate) fn threads(&self) -> impl Iterator<Item = impl FnOnce() + Send + use<>> {
        let reader = |jobs: Receiver<Task>| move || jobs.iter().for_each(|job| job());
        std::iter::repeat_n(self.queue.1.clone(), self.threads).map(reader)
    }

    /// Hands `task` to a thread. The caller must hold a turn.
    pub(crate) fn start(&self, task: Task) {
        self.queue.0.try_send(task).expect("there is room for every turn");
    }
}
