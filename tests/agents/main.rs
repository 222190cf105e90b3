//! The agents at work, on a backbone of real processes.

#[path = "../shared/core_programs.rs"]
mod core_programs;
#[path = "../../engine/tests/engine/files.rs"]
#[expect(dead_code, reason = "these tests only copy folders")]
mod files;
mod fraud;
mod golden;
mod hosting;
mod life;
mod public;
mod releases;
#[allow(dead_code, reason = "it is shared with the backbone's own tests")]
#[path = "../backbone/rig.rs"]
mod rig;
mod voting;
