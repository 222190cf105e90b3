//! Work that the writer hands to a short-lived thread, so that acknowledgements do not wait for it.
//!
//! The log is correct whether or not a background task gets done. No background task outlives its handle.

use std::thread::{self, JoinHandle};

use crate::Storage;

pub(super) struct BackgroundTask<T> {
    thread: Option<JoinHandle<T>>,
    /// The result, if the work was done on the spot.
    result: Option<T>,
}

impl<T: Send + 'static> BackgroundTask<T> {
    pub(super) fn start(storage: &dyn Storage, work: impl FnOnce() -> T + Send + 'static) -> Self {
        if storage.allows_threads() {
            let thread = thread::Builder::new().name("log-background".into()).spawn(work).ok();
            Self { thread, result: None }
        } else {
            Self { thread: None, result: Some(work()) }
        }
    }
}

impl<T> BackgroundTask<T> {
    /// Waits for the result. There is none if the thread could not be started, or died.
    pub(super) fn finish(&mut self) -> Option<T> {
        match self.thread.take() {
            Some(thread) => thread.join().ok(),
            None => self.result.take(),
        }
    }
}

impl<T> Drop for BackgroundTask<T> {
    fn drop(&mut self) {
        self.finish();
    }
}
