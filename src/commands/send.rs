//! `coopmint send`: raw transactions in, checked receipts out.

use std::fs;
use std::io::{self, Write};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use coopmint_protocol::{Client, Event, Level, Receipt, text};

use super::shared::{Folder, describe};
use super::verify::Expectation;
use crate::values;

const MAX_FILE_LEN: usize = 256 << 20;

#[derive(clap::Args)]
#[command(after_help = "Exits with 1 if any transaction is rejected. Sending one again is safe.")]
pub(super) struct Args {
    /// Transactions as hex, files with one per line, or - for standard input
    #[arg(value_name = "HEX|FILE", required = true)]
    transactions: Vec<String>,
    #[command(flatten)]
    folder: Folder,
    /// The node's --listen address, instead of its folder
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address)]
    node: Option<SocketAddr>,
    #[command(flatten)]
    expected: Expectation,
    /// Save each receipt in this folder, as TXID.json, or as HASH.rejected.json
    #[arg(long, value_name = "DIR")]
    receipts: Option<PathBuf>,
    /// On a backbone, take the mint's word and do not wait for the receipts to be final
    #[arg(long)]
    accepted: bool,
    /// Print each receipt as one line of JSON
    #[arg(long)]
    json: bool,
}

pub(super) fn run(args: &Args) -> Result<()> {
    let mut transactions = Vec::new();
    for source in &args.transactions {
        transactions.extend(read(source)?);
    }
    if let Some(dir) = &args.receipts {
        fs::create_dir_all(dir).with_context(|| format!("cannot make {}", dir.display()))?;
    }
    let in_folder = || args.folder.dir().running().map(|running| running.listen);
    let node = args.node.map_or_else(in_folder, Ok)?;
    let level = if args.accepted { Level::Accepted } else { Level::Final };
    let connect =
        |trust| Client::connect_at(node, trust, level).with_context(|| format!("at {node}"));
    let mut client = connect(None)?;
    if args.expected.names_a_chain() || args.expected.names_a_key()? {
        client =
            connect(Some(args.expected.trust(client.welcome().chain_id, client.welcome().mint)?))?;
    }
    let receipts = client.submit_all(&transactions)?;

    if let Some(dir) = &args.receipts {
        receipts.iter().try_for_each(|receipt| save(dir, receipt))?;
    }
    let mut out = io::stdout().lock();
    for receipt in &receipts {
        if args.json {
            writeln!(out, "{}", serde_json::to_string(receipt)?)?;
        } else {
            writeln!(
                out,
                "{} (entry {}, {})",
                describe(&receipt.entry),
                receipt.index,
                receipt.level
            )?;
        }
    }
    let is_rejected = |receipt: &&Receipt| matches!(receipt.entry.event, Event::Rejected { .. });
    match receipts.iter().filter(is_rejected).count() {
        0 => Ok(()),
        rejected => bail!("{rejected} of {} transactions were rejected", receipts.len()),
    }
}

/// The transactions that one argument gives. All are read before any is sent.
fn read(source: &str) -> Result<Vec<Vec<u8>>> {
    let is_hex = digits(source).bytes().all(|c| c.is_ascii_hexdigit());
    let (name, text) = match source {
        "-" => ("standard input", text::read(io::stdin(), MAX_FILE_LEN).context("standard input")?),
        _ if is_hex && !Path::new(source).is_file() => ("an argument", source.to_owned()),
        _ => (
            source,
            text::read_file(Path::new(source), MAX_FILE_LEN).context("neither hex nor a file")?,
        ),
    };
    let lines = (1..).zip(text.lines().map(digits));
    let decode = |(number, line)| {
        const_hex::decode(line).with_context(|| format!("line {number} of {name} is not hex"))
    };
    let wanted = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    let transactions: Vec<_> = wanted.map(decode).collect::<Result<_>>()?;
    ensure!(!transactions.is_empty(), "{name} holds no transaction");
    Ok(transactions)
}

/// Hex without what other tools print around it.
fn digits(text: &str) -> &str {
    let text = text.trim().trim_matches('"');
    text.strip_prefix("0x").or(text.strip_prefix("0X")).unwrap_or(text)
}

fn save(dir: &Path, receipt: &Receipt) -> Result<()> {
    let path = dir.join(match receipt.entry.event {
        Event::Accepted { txid, .. } => format!("{txid}.json"),
        Event::Rejected { hash, .. } => format!("{hash}.rejected.json"),
        _ => format!("{}.json", receipt.index),
    });
    fs::write(&path, receipt.to_json() + "\n")
        .with_context(|| format!("cannot write {}", path.display()))
}
