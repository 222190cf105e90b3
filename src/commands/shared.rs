//! The flags and the wording that several commands share.

use std::net::SocketAddr;
use std::path::PathBuf;

use anyhow::Result;
use coopmint_protocol::{Entry, Event, HttpClient};

use crate::data_dir::{self, DataDir};
use crate::values;

#[derive(clap::Args)]
pub(super) struct Folder {
    /// The node's data folder
    #[arg(long, value_name = "DIR", default_value = data_dir::DEFAULT)]
    pub(super) data_dir: PathBuf,
}

impl Folder {
    pub(super) fn dir(&self) -> DataDir {
        DataDir::at(&self.data_dir)
    }
}

/// A node to ask: by its address, or by its folder.
#[derive(clap::Args)]
pub(super) struct Target {
    #[command(flatten)]
    pub(super) folder: Folder,
    /// The node's --rpc-listen address, instead of its folder
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address)]
    pub(super) rpc: Option<SocketAddr>,
}

impl Target {
    pub(super) fn http(&self) -> Result<HttpClient> {
        let in_folder = || self.folder.dir().running().map(|running| running.rpc_listen);
        Ok(HttpClient::new(self.rpc.map_or_else(in_folder, Ok)?))
    }
}

/// An entry in a few words.
pub(super) fn describe(entry: &Entry) -> String {
    match entry.event {
        Event::Accepted { txid, height, fee, .. } => {
            format!("accepted {txid} into block {height}, fee {} sat", fee.to_sat())
        }
        Event::Rejected { hash, reason } => {
            format!("rejected {hash} as {reason}: {}", reason.meaning())
        }
        Event::Seal { hash, height } => format!("sealed block {height}, {hash}"),
        Event::EpochStart { mint } => format!("epoch {} starts, signed by {mint}", entry.epoch),
        Event::Record { id } => format!("record {id}"),
        other => format!("{other:?}"),
    }
}
