//! Tests of the log through its public interface. All are seeded, and none depends on timing.

mod faults;
mod format;
mod maintenance;
mod proofs;
mod reading;
mod schedules;
mod support;
mod twin;
mod writing;
