//! A backbone of real processes: finality, moves, failover, catching up, faults and lies.

mod catching_up;
mod devnet;
mod faults;
mod finality;
mod liar;
mod lies;
mod moves;
mod rig;
