//! `coopmint key`: a node's public key for a chain file, or its secret for a wallet.

use anyhow::Result;
use bitcoin::{Network, PrivateKey};
use coopmint_gateway::with_checksum;

use super::shared::Folder;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    folder: Folder,
    /// Print the SECRET key instead, as a descriptor with which a wallet spends the node's earnings
    #[arg(long)]
    secret_descriptor: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let dir = args.folder.dir();
    let network = dir.chain()?.map_or(Network::Bitcoin, |chain| chain.rules().addresses);
    if args.secret_descriptor {
        let secret = PrivateKey::new(dir.key()?.reveal().parse()?, network);
        println!("{}", with_checksum(&format!("rawtr({secret})")));
    } else {
        println!("{}", dir.key_or_new()?.public().address(network));
    }
    Ok(())
}
