//! A backbone of real processes: finality, moves, failover and catching up.

mod catching_up;
mod finality;
mod moves;
mod rig;
