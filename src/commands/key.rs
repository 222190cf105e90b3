//! `coopmint key`: a node's public key, for a chain file or for `--mint-key`.

use anyhow::Result;
use bitcoin::Network;

use super::Folder;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    folder: Folder,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let dir = args.folder.dir();
    let network = dir.chain()?.map_or(Network::Bitcoin, |chain| chain.rules().addresses);
    println!("{}", dir.key_or_new()?.public().address(network));
    Ok(())
}
