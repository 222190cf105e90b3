//! All that a backbone's node decides, with no clock, socket, lock, task or sleep.
//!
//! A [`Machine`] is given the time and an [`Input`], reads its node through [`Host`], and returns
//! [`Action`]s. The `coopmint` program runs it on real links and disks. The simulator runs a whole
//! network of them from one seed.
//!
//! ```text
//!  machine     the step: when a decision begins, and what each part is asked
//!  agreement   one decision's rounds. Only this knows of Malachite.
//!  ballot      what to propose, and what may be voted for
//!  watch       the one rule that a mint is held to
//!  complaints  payments that a mint has ignored or refused
//!  term        this node's own terms as mint
//!  route       whom to take the ledger from, and to send payments to
//!  abstention  sitting out what this key may have voted on and forgotten
//!  peers       what the other super peers have said of themselves
//! ```
//!
//! Two parts lie on the path of every payment, so they are stepped where that runs: [`Decisions`],
//! which says what is final and when a tail must go, and [`forwarding`].
//!
//! This crate is a part of the `coopmint` program, not an interface of its own.

mod abstention;
mod agreement;
mod ballot;
mod complaints;
mod decisions;
pub mod forwarding;
mod interface;
mod keys;
mod machine;
pub mod message;
mod peers;
mod route;
pub mod schedule;
mod term;
mod view;
pub mod vote_log;
mod watch;

pub use ballot::CLOCK_TOLERANCE;
pub use complaints::{COMPLAIN_AFTER, MAX_COMPLAINT_LEN, MAX_COMPLAINT_PAYMENTS};
pub use decisions::{Decisions, Lineage, Provenance, Refusal};
pub use interface::{
    Action, ComplaintId, Config, Grievance, HandoverError, Host, Input, Now, Objection, PastVotes,
    Route, Status,
};
pub use keys::Keys;
pub use machine::Machine;
