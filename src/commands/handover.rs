//! `coopmint handover`: moves a backbone's mint away from a node, before maintenance.

use anyhow::Result;
use coopmint_protocol::{HttpClient, NodeKey};
use serde_json::json;

use super::shared::Folder;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The super peer to move it to [default: the next in the roster that is up]
    #[arg(value_name = "KEY")]
    to: Option<NodeKey>,
    #[command(flatten)]
    folder: Folder,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let dir = args.folder.dir();
    let node = HttpClient::new(dir.running()?.rpc_listen).with_cookie(dir.cookie_path())?;
    let moved = node.call("handover", json!(args.to.as_slice()))?;
    println!(
        "The mint of epoch {} is {}",
        moved["epoch"],
        moved["mint"].as_str().unwrap_or_default()
    );
    Ok(())
}
