//! `coopmint log`: the ledger's entries, from a data folder or from a running node.

use std::io::{self, BufWriter, Write};
use std::time::{Duration, UNIX_EPOCH};

use anyhow::Result;
use coopmint_protocol::{Entry, LogIndex};
use serde::{Deserialize, Serialize};

use super::shared::{Target, describe};

const PAGE_LEN: u64 = 1000;
/// The start of the year 10000, which a date cannot show.
const END_OF_DATES: Duration = Duration::from_secs(253_402_300_799);

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    target: Target,
    /// The first entry to print
    #[arg(long, value_name = "INDEX", default_value_t = 0)]
    from: u64,
    /// The most entries to print [default: all]
    #[arg(long, value_name = "N")]
    limit: Option<u64>,
    /// Print one JSON object per line
    #[arg(long)]
    json: bool,
}

#[derive(Serialize, Deserialize)]
struct Listed {
    index: LogIndex,
    #[serde(flatten)]
    entry: Entry,
}

/// Gives some entries from an index on, up to a number of them. None means the end.
type Pager = Box<dyn Fn(u64, u64) -> Result<Vec<Listed>>>;

pub(super) fn run(args: &Args) -> Result<()> {
    let pager = if args.target.rpc.is_some() { from_node(args)? } else { from_folder(args)? };
    let (mut next, end) = (args.from, args.from.saturating_add(args.limit.unwrap_or(u64::MAX)));
    let mut out = BufWriter::new(io::stdout().lock());
    while next < end {
        let page = pager(next, PAGE_LEN.min(end - next))?;
        if page.is_empty() {
            break;
        }
        next += page.len() as u64;
        for listed in &page {
            let line = if args.json { serde_json::to_string(listed)? } else { line(listed) };
            writeln!(out, "{line}")?;
        }
    }
    Ok(out.flush()?)
}

fn line(Listed { index, entry }: &Listed) -> String {
    let time = UNIX_EPOCH + Duration::from_micros(entry.time.0).min(END_OF_DATES);
    format!("{:>8}  {}  {}", index.0, humantime::format_rfc3339_micros(time), describe(entry))
}

fn from_node(args: &Args) -> Result<Pager> {
    let http = args.target.http()?;
    Ok(Box::new(move |from, limit| {
        let mut page = http.get(&format!("/api/log?from={from}&limit={limit}"))?;
        Ok(serde_json::from_value(page["entries"].take())?)
    }))
}

fn from_folder(args: &Args) -> Result<Pager> {
    let dir = args.target.folder.dir();
    dir.ledger_chain()?;
    let log = coopmint_engine::read_log(dir.path())?;
    Ok(Box::new(move |from, limit| {
        let range = LogIndex(from)..log.size().min(LogIndex(from + limit));
        if range.is_empty() {
            return Ok(Vec::new());
        }
        let listed = |record: Result<coopmint_log::Record<'_>, _>| {
            let record = record?;
            Ok(Listed { index: record.index, entry: Entry::decode(record.header)? })
        };
        log.span(range)?.iter().map(listed).collect()
    }))
}
