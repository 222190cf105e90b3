//! What an operator sees of real nodes: metrics, logs, the API's description and the dashboard.

mod agent;
mod dashboard;
mod manual;
mod metrics;
mod openapi;
#[allow(dead_code, reason = "the backbone's own tests use the rest")]
#[path = "../backbone/rig.rs"]
mod rig;
mod tools;
