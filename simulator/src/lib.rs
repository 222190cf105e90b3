//! A whole backbone in one thread, from one seed, on a virtual clock.
//!
//! Each node runs the `coopmint` program's own state machine, certificate rules, forwarding queue
//! and log of votes. The ledger, the links and the signatures under them are stand-ins.
//!
//! ```text
//!  plan     what a seed stands for: the network, its liars, and the faults to come
//!  world    the events, in order of time
//!  node     one node's disk and process, and the driver of its state machine
//!  mesh     the links between super peers        feeds    the ledger, on its way down
//!  mint     a term, honest or not                forwarding  payments, on their way up
//!  ledger   entries, and the rules of replay     liars    what a third of the stake does
//!  checker  what must hold after every step      keys     cheap signatures
//! ```

mod checker;
mod driver;
mod feeds;
mod forwarding;
mod keys;
mod ledger;
mod liars;
mod mesh;
mod mint;
mod node;
mod plan;
mod run;
mod world;

pub use checker::Violation;
pub use plan::{Amnesia, Fault, Plan, Trick};
pub use run::{Outcome, run};
