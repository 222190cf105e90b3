//! Stands in for the AVX-512 lanes on architectures that have none.

use super::Task;

/// Proof that the CPU has AVX-512 IFMA. Here there can be none.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Ifma {}

impl Ifma {
    pub(crate) const WIDTH: usize = 8;

    pub(crate) fn detect() -> Option<Ifma> {
        None
    }

    pub(crate) fn run<T: Task>(self, _task: T) -> T::Output {
        match self {}
    }
}
