//! What an operator chooses for a node of a backbone.

use std::net::SocketAddr;
use std::path::PathBuf;

use coopmint_engine::MintOptions;
use coopmint_relay::Upstream;

use crate::agents::Installer;
use crate::joining::anchor::Anchor;
use crate::joining::directory::{Contact, MAX_NAME_LEN};

/// An operator's choices for a node of a backbone.
#[derive(Clone)]
pub struct Settings {
    /// The data folder.
    pub data_dir: PathBuf,
    /// How this node mints, when it does.
    pub mint: MintOptions,
    /// Nodes to reach besides those in the chain file.
    pub contacts: Vec<Contact>,
    /// Whom to follow as a relay. With none, the node chooses.
    pub upstreams: Vec<Upstream>,
    /// What the ledger must hold.
    pub anchor: Option<Anchor>,
    /// Where others can reach this node, if they can.
    pub advertise: Option<SocketAddr>,
    /// What to call it.
    pub name: String,
    /// Votes even where it may have voted before and lost the record.
    pub vote_at_once: bool,
    /// Whether it installs approved releases.
    pub installer: Installer,
}

impl Settings {
    /// The longest name, in bytes.
    pub const MAX_NAME_LEN: usize = MAX_NAME_LEN;
}
