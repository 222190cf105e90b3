//! `coopmint backup`: a consistent copy of a data folder whose node may be running.

use std::fs;
use std::path::PathBuf;

use anyhow::{Result, ensure};

use super::shared::Folder;
use crate::data_dir::DataDir;

#[derive(clap::Args)]
pub(super) struct Args {
    /// The folder to write, new or empty. It will hold the node's secret key
    #[arg(value_name = "DIR")]
    target: PathBuf,
    #[command(flatten)]
    folder: Folder,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let (source, target) = (args.folder.dir(), DataDir::at(&args.target));
    let (chain, key) = (source.ledger_chain()?, source.key()?);
    let occupied = fs::read_dir(target.path()).is_ok_and(|mut files| files.next().is_some());
    ensure!(!occupied, "{} is not empty", target.path().display());

    let _lock = target.lock()?;
    target.mark_as_backup()?;
    let size = coopmint_engine::back_up(source.path(), target.path())?;
    // The key comes last: a copy that was cut short can never start.
    target.keep_chain(&chain)?;
    target.keep_key(&key)?;
    println!("Copied {size} entries to {}", target.path().display());
    Ok(())
}
