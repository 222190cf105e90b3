//! `coopmint vote`, `grant` and `report`: a node's key puts a deed on record.

use std::collections::BTreeMap;
use std::fs::File;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, bail, ensure};
use bitcoin::hashes::{Hash as _, sha256};
use coopmint_engine::agents::{Deed, Manifest, Motion, Shares};
use coopmint_engine::{Evidence, MAX_RECORD_LEN};
use coopmint_protocol::{Client, Event, HttpClient, Timestamp, Trust, text};
use serde_json::Value;

use super::shared::Folder;
use crate::values;

const MAX_EVIDENCE_LEN: usize = 4 * MAX_RECORD_LEN;

#[derive(clap::Args)]
#[command(after_help = "Motions:
  shares NODES STAKE SUPER_PEERS GRANTS   the dividend's shares, in percent
  free-quota PERCENT                      the part of a block that free payments may fill
  officers [KEY]...                       who may name test nodes and non-profits
  ban KEY, pardon KEY                     a dispute
  release VERSION FILE...                 a release, by the hashes of its files
  ID                                      a motion that is open, as /api/votes lists it")]
pub(super) struct VoteArgs {
    /// What to vote on, in a few words
    #[arg(value_name = "MOTION", required = true)]
    motion: Vec<String>,
    /// Vote against it
    #[arg(long)]
    against: bool,
    #[command(flatten)]
    signer: Signer,
}

#[derive(clap::Args)]
pub(super) struct GrantArgs {
    /// Who has the grants' share from now on, and in what proportion [default weight: 1]
    #[arg(value_name = "ADDRESS[:WEIGHT]")]
    grantees: Vec<String>,
    #[command(flatten)]
    signer: Signer,
}

#[derive(clap::Args)]
pub(super) struct ReportArgs {
    /// An evidence file
    #[arg(value_name = "EVIDENCE")]
    evidence: PathBuf,
    #[command(flatten)]
    signer: Signer,
}

/// The folder whose key signs, and the node that takes the record.
#[derive(clap::Args)]
struct Signer {
    #[command(flatten)]
    folder: Folder,
    /// The --listen address of a node to send it to [default: the folder's own]
    #[arg(long, value_name = "ADDR", value_parser = values::socket_address)]
    node: Option<SocketAddr>,
}

impl Signer {
    /// Puts `deed` on record, and says so once that is final.
    fn record(&self, deed: Deed) -> Result<()> {
        let dir = self.folder.dir();
        let (chain, key) = (dir.ledger_chain()?, dir.key()?);
        ensure!(
            chain.backbone().is_some(),
            "chain {} has a lone mint, and so no agents",
            chain.rules().name
        );
        let node = self.node.map_or_else(|| dir.running().map(|running| running.listen), Ok)?;
        let record = deed.sign(&key, chain.id(), Timestamp::now());
        ensure!(record.len() <= MAX_RECORD_LEN, "a record has at most {MAX_RECORD_LEN} bytes");
        // The ledger keeps no cause for a refusal, so the node is asked for one first.
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let refusal =
            runtime.block_on(coopmint_backbone::calls::rehearse(node, chain.id(), &record));
        if let Some(cause) = refusal.map_err(|cause| anyhow!("at {node}: {cause}"))? {
            bail!(
                "the record would be refused: {}",
                cause.escape_debug().to_string().replace("\\'", "'")
            );
        }
        let receipt = Client::connect(node, Trust::founders(&chain))?.submit(&record)?;
        if let Event::Rejected { reason, .. } = receipt.entry.event {
            bail!("the record was rejected as {reason}: {}", reason.meaning());
        }
        println!("It is on record as entry {}, and final.", receipt.index);
        Ok(())
    }

    fn votes(&self) -> Result<Value> {
        Ok(HttpClient::new(self.folder.dir().running()?.rpc_listen).get("/api/votes")?)
    }
}

fn with_id<'a>(list: &'a Value, id: &str) -> Option<&'a Value> {
    list.as_array()?.iter().find(|each| each["id"] == id)
}

pub(super) fn vote(args: &VoteArgs) -> Result<()> {
    let motion = motion(args)?;
    let id = motion.id().to_string();
    println!("Motion {id}: {}", serde_json::to_string(&motion)?);
    args.signer.record(Deed::Vote { motion, approve: !args.against })?;
    let Some(votes) = args.signer.votes().ok().filter(|_| args.signer.node.is_none()) else {
        return Ok(());
    };
    match (with_id(&votes["open"], &id), with_id(&votes["settled"], &id)) {
        (Some(open), _) => {
            println!(
                "Of {} sat, {} are for it and {} against.",
                votes["total_sat"], open["for_sat"], open["against_sat"]
            );
        }
        (None, Some(settled)) if settled["carried"] == true => println!("The motion has carried."),
        (None, _) => println!("The motion has fallen."),
    }
    Ok(())
}

fn motion(args: &VoteArgs) -> Result<Motion> {
    let percent = |word: &str| {
        let number = word.trim_end_matches('%').parse().ok().filter(|&percent: &u8| percent <= 100);
        number.with_context(|| format!("{word:?} is not a percentage from 0 to 100"))
    };
    let words: Vec<_> = args.motion.iter().map(String::as_str).collect();
    Ok(match words[..] {
        ["shares", nodes, stake, super_peers, grants] => Motion::Shares(Shares {
            nodes: percent(nodes)?,
            stake: percent(stake)?,
            super_peers: percent(super_peers)?,
            grants: percent(grants)?,
        }),
        ["free-quota", share] => Motion::FreeQuota(percent(share)?),
        ["officers", ref keys @ ..] => {
            Motion::Officers(keys.iter().map(|key| key.parse()).collect::<Result<_, _>>()?)
        }
        ["ban", key] => Motion::Ban(key.parse()?),
        ["pardon", key] => Motion::Pardon(key.parse()?),
        ["release", version, ref files @ ..] => {
            let hashed: BTreeMap<_, _> =
                files.iter().map(|file| hash(Path::new(file))).collect::<Result<_>>()?;
            ensure!(hashed.len() == files.len(), "two files of the release have one name");
            Motion::Release(Manifest { version: version.into(), files: hashed })
        }
        [id] if id.len() == 64 => {
            let votes = args.signer.votes()?;
            let open =
                with_id(&votes["open"], id).with_context(|| format!("no motion {id} is open"))?;
            let motion: Motion = serde_json::from_value(open["motion"].clone())?;
            ensure!(motion.id().to_string() == id, "the node shows another motion under that id");
            motion
        }
        _ => bail!("{:?} is no motion: `coopmint vote --help` lists them", words.join(" ")),
    })
}

fn hash(path: &Path) -> Result<(String, sha256::Hash)> {
    let mut engine = sha256::Hash::engine();
    let read = File::open(path).and_then(|mut file| std::io::copy(&mut file, &mut engine));
    read.with_context(|| format!("cannot read {}", path.display()))?;
    Ok((
        path.file_name().unwrap_or_default().to_string_lossy().into(),
        sha256::Hash::from_engine(engine),
    ))
}

pub(super) fn grant(args: &GrantArgs) -> Result<()> {
    let grantee = |text: &String| {
        let (address, weight) = text.split_once(':').unwrap_or((text, "1"));
        Ok((address.into(), weight.parse().context("a weight is a whole number up to 65535")?))
    };
    args.signer.record(Deed::Grants {
        grantees: args.grantees.iter().map(grantee).collect::<Result<_>>()?,
    })
}

pub(super) fn report(args: &ReportArgs) -> Result<()> {
    let evidence = Evidence::from_json(&text::read_file(&args.evidence, MAX_EVIDENCE_LEN)?)?;
    let evidence =
        evidence.with_context(|| format!("{} is not an evidence file", args.evidence.display()))?;
    args.signer.record(Deed::Report { evidence: evidence.into() })
}
