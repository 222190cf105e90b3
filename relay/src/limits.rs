//! The bounds that an operator sets on a node's peers.

use std::time::Duration;

use coopmint_protocol::NodeKey;
use ipnet::IpNet;

/// What peers may ask of a node.
#[derive(Clone, Debug)]
pub struct Limits {
    /// Native connections at once.
    pub connections: usize,
    /// HTTP connections at once.
    pub http_connections: usize,
    /// How long a peer may send nothing whole, or read nothing.
    pub idle: Duration,
    /// The unpaid entries per second that one address may cause before it is slowed.
    pub rejections_per_second: u32,
    /// The same for all addresses together.
    pub total_rejections_per_second: u32,
    /// The networks that may connect. Empty allows all.
    pub allow: Vec<IpNet>,
    /// Followers at once.
    pub links: usize,
    /// The nodes that may follow. Empty allows all.
    pub allow_keys: Vec<NodeKey>,
    /// The nodes that always have a slot as followers.
    pub known_followers: Vec<NodeKey>,
}
