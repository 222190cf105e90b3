//! `coopmint man-pages` and `coopmint completions`: both are made from the command line's
//! own definition, so they cannot fall behind it.

use std::fs;
use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Command;
use clap_complete::Shell;

#[derive(clap::Args)]
pub(super) struct ManPages {
    /// The folder to write them to, which is made if need be
    dir: PathBuf,
}

#[derive(clap::Args)]
pub(super) struct Completions {
    /// The shell to complete in
    shell: Shell,
}

pub(super) fn man_pages(ManPages { dir }: &ManPages, command: Command) -> Result<()> {
    fs::create_dir_all(dir)
        .and_then(|()| clap_mangen::generate_to(command, dir))
        .with_context(|| format!("cannot write to {}", dir.display()))
}

pub(super) fn completions(args: &Completions, mut command: Command) -> Result<()> {
    // Through a buffer, since the generator panics if its reader goes away.
    let mut script = Vec::new();
    let name = command.get_name().to_owned();
    clap_complete::generate(args.shell, &mut command, name, &mut script);
    Ok(io::stdout().write_all(&script)?)
}
