//! A backbone of real processes: finality, moves, failover, catching up, faults and lies.

mod catching_up;
mod confessions;
#[path = "../shared/core_programs.rs"]
mod core_programs;
mod devnet;
mod ended_rosters;
mod faults;
mod finality;
mod forks;
mod golden;
mod liar;
mod lies;
mod moves;
mod outages;
mod proposals;
mod rig;
mod rosters;
mod stalling;
mod strangers;
mod votes;
