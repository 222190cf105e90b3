//! `coopmint status`: a running node's `/api/status`.

use std::io::{self, Write};

use anyhow::{Context, Result};
use serde_json::Value;

use super::shared::Target;

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    target: Target,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let status = args.target.http()?.get("/api/status")?;
    let mut out = io::stdout().lock();
    if args.json {
        return Ok(writeln!(out, "{status:#}")?);
    }
    for (name, value) in status.as_object().context("the answer is not a status")? {
        let name = name.escape_debug().to_string();
        match value {
            Value::Null => {}
            Value::String(text) => writeln!(out, "{name:<17} {}", text.escape_debug())?,
            other => writeln!(out, "{name:<17} {other}")?,
        }
    }
    Ok(())
}
