//! `coopmint verify`: checks a receipt, evidence or a whole data folder, with no network.

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, anyhow, ensure};
use bitcoin::Network;
use coopmint_engine::{Evidence, Unproven, read_lineage};
use coopmint_protocol::{
    Chain, ChainId, Checkpoint, LogIndex, NodeKey, Receipt, ReceiptError, Trust, text,
};
use coopmint_sigverify::{Backend, Verifier};

use super::shared::describe;
use crate::data_dir::DataDir;
use crate::progress::Meter;
use crate::values;

const MAX_FILE_LEN: usize = 256 << 20;

#[derive(clap::Args)]
pub(super) struct Args {
    /// A receipt file, an evidence file, or a data folder
    #[arg(value_name = "RECEIPT|EVIDENCE|DATA_DIR")]
    subject: PathBuf,
    #[command(flatten)]
    expected: Expectation,
    /// A data folder to take rosters from, and to judge evidence by [default: the one that the evidence is in]
    #[arg(long, value_name = "DIR")]
    data_dir: Option<PathBuf>,
    /// Refuse a receipt that is final only by a roster that has ended. Use it for one that you are handed
    #[arg(long)]
    current: bool,
    /// What verifies signatures: auto, ifma or libsecp
    #[arg(long, value_name = "BACKEND", default_value = "auto")]
    sigverify: Backend,
}

/// Whose word counts. What is left out is taken from the thing being checked.
#[derive(clap::Args)]
pub(super) struct Expectation {
    /// The chain that it must belong to, whose file names the keys to trust
    #[arg(long, value_name = "regtest|FILE")]
    chain: Option<PathBuf>,
    /// The key that must have signed
    #[arg(long, value_name = "KEY")]
    mint_key: Option<NodeKey>,
    /// A backbone's roster changes, as a node serves them at /api/rosters
    #[arg(long, value_name = "FILE", requires = "chain")]
    rosters: Option<PathBuf>,
}

impl Expectation {
    fn chain(&self) -> Result<Option<Chain>> {
        self.chain.as_deref().map(values::chain).transpose()
    }

    /// The trust that the flags give, completed by what the other side claims.
    pub(super) fn trust(&self, chain_id: ChainId, signer: NodeKey) -> Result<Trust> {
        let chain = self.chain()?;
        let chain_id = chain.as_ref().map_or(chain_id, Chain::id);
        let is_backbone = chain.as_ref().is_some_and(|chain| chain.backbone().is_some());
        ensure!(
            !is_backbone || self.mint_key.is_none(),
            "a backbone's mint moves: leave out --mint-key"
        );
        let founders = chain.as_ref().and_then(Trust::founders).filter(|_| self.mint_key.is_none());
        let mut trust =
            founders.unwrap_or_else(|| Trust::lone_mint(chain_id, self.mint_key.unwrap_or(signer)));
        if let Some(path) = &self.rosters {
            let followed = trust.follow_rosters(&text::read_file(path, MAX_FILE_LEN)?);
            followed.with_context(|| format!("in {}", path.display()))?;
        }
        Ok(trust)
    }

    pub(super) fn names_a_key(&self) -> Result<bool> {
        Ok(self.mint_key.is_some() || self.chain()?.as_ref().and_then(Trust::founders).is_some())
    }

    pub(super) fn names_a_chain(&self) -> bool {
        self.chain.is_some()
    }
}

pub(super) fn run(args: &Args) -> Result<()> {
    let checked = if args.subject.is_dir() { folder(args) } else { file(args) };
    checked.with_context(|| format!("{} does not verify", args.subject.display()))
}

fn file(args: &Args) -> Result<()> {
    let text = text::read_file(&args.subject, MAX_FILE_LEN)?;
    let checkpoint = match Evidence::from_json(&text)? {
        Some(charge) => evidence(&charge, args).map(|()| *charge.accused())?,
        None => receipt(&Receipt::from_json(&text)?, args)?,
    };
    let regtest = Some(Chain::regtest()).filter(|regtest| regtest.id() == checkpoint.chain_id);
    let chain = args.expected.chain()?.or(regtest);
    let network = chain.map_or(Network::Bitcoin, |chain| chain.rules().addresses);
    println!("  chain {}", checkpoint.chain_id);
    println!("  signed by {} in epoch {}", checkpoint.signer.address(network), checkpoint.epoch);
    if !args.expected.names_a_key()? {
        println!("Anyone can sign such a file: give --mint-key or --chain FILE to check who did.");
    }
    Ok(())
}

fn receipt(receipt: &Receipt, args: &Args) -> Result<Checkpoint> {
    let checkpoint = receipt.checkpoint;
    let trust = args.trust(&checkpoint, args.data_dir.as_deref())?;
    if args.current && !receipt.certificate.is_empty() {
        // Without the changes, the founders would seem to be in office for ever.
        let has_changes = args.expected.rosters.is_some() || args.data_dir.is_some();
        ensure!(
            has_changes && !trust.rosters().is_empty(),
            "--current needs the chain's roster changes: give --chain with --rosters, or --data-dir"
        );
    }
    let checked = if args.current { receipt.check_current(&trust) } else { receipt.check(&trust) };
    checked.map_err(|error| match error {
        ReceiptError::Superseded => anyhow!("{error}. Fetch it again from a node"),
        ReceiptError::LaterRoster(_) => anyhow!("{error}. Give --rosters or --data-dir"),
        error => error.into(),
    })?;
    if trust.rosters().is_empty() && !receipt.certificate.is_empty() {
        println!("The receipt is valid and accepted. Give --chain FILE to check that it is final.");
    } else {
        println!("The receipt is valid and {}.", receipt.level);
    }
    if receipt.is_superseded(&trust) {
        println!(
            "  Its certificate is by a roster that has ended, whose keys could have made it since. \
             Unless you saved it yourself, fetch it again from a node."
        );
    }
    println!("  entry {}: {}", receipt.index, describe(&receipt.entry));
    Ok(checkpoint)
}

impl Args {
    /// The flags' trust, or that of a backbone's data folder if the flags do not go against it.
    fn trust(&self, signed: &Checkpoint, folder: Option<&Path>) -> Result<Trust> {
        let given = self.expected.trust(signed.chain_id, signed.signer)?;
        let folder =
            folder.filter(|_| self.expected.rosters.is_none() && self.expected.mint_key.is_none());
        let Some(folder) = folder else { return Ok(given) };
        let lineage = read_lineage(folder, &DataDir::at(folder).ledger_chain()?)?;
        Ok(lineage
            .map(|lineage| lineage.trust)
            .filter(|kept| kept.chain_id() == given.chain_id())
            .unwrap_or(given))
    }
}

fn evidence(evidence: &Evidence, args: &Args) -> Result<()> {
    let around = std::path::absolute(&args.subject)?.ancestors().nth(2).map(Path::to_owned);
    let dir = args.data_dir.clone().or(around.filter(|dir| coopmint_engine::has_ledger(dir)));
    let trust = args.trust(evidence.accused(), dir.as_deref())?;
    // An honest mint of a backbone may have signed both sides, and only its chain would tell.
    let kept = dir.as_ref().and_then(|dir| DataDir::at(dir).ledger_chain().ok());
    let mut known = [args.expected.chain()?, kept, Some(Chain::regtest())].into_iter().flatten();
    let chain = known.find(|chain| chain.id() == trust.chain_id());
    let is_judged = chain.is_some_and(|it| it.backbone().is_none() || !trust.rosters().is_empty());
    ensure!(
        is_judged || !evidence.spans_epochs(),
        "it sets two epochs against each other, which binds only a lone mint: give --chain"
    );
    let (fault, basis) = match evidence.check(&trust) {
        Err(needs @ Unproven::NeedsLedger(_)) => {
            let dir = DataDir::at(&dir.with_context(|| format!("{needs}: give --data-dir"))?);
            let (chain, storage) =
                (dir.ledger_chain()?, dir.storage(Verifier::new(args.sigverify)?));
            let fault =
                evidence.check_against(&trust, (&storage, &chain), &Meter::new().progress());
            (fault?, format!("against the ledger in {}", dir.path().display()))
        }
        offline => (offline?, "offline".into()),
    };
    println!("The evidence holds: {evidence}.");
    println!("  {}, checked {basis}", evidence.kind());
    fault.iter().for_each(|fault| println!("  {fault}"));
    Ok(())
}

fn folder(args: &Args) -> Result<()> {
    let kept = DataDir::at(&args.subject).ledger_chain()?;
    let chain = args.expected.chain()?.unwrap_or(kept);
    let storage = DataDir::at(&args.subject).storage(Verifier::new(args.sigverify)?);
    let audit = coopmint_engine::audit(&storage, &chain, &Meter::new().progress())?;
    let mint = audit.mint.address(chain.rules().addresses);
    ensure!(args.expected.mint_key.is_none_or(|key| key == audit.mint), "it is signed by {mint}");
    println!("The ledger is valid.");
    println!(
        "  {} entries under {} checkpoints, root {}",
        audit.head.size, audit.checkpoints, audit.head.root
    );
    println!("  signed by {mint} on chain {}", chain.rules().name);
    println!(
        "  block {} is {}, and {} coins are unspent",
        audit.tip.height, audit.tip.hash, audit.coins
    );
    if chain.backbone().is_some() {
        println!(
            "  the first {} entries are final, by a certificate of the super peers",
            audit.final_size
        );
    }
    if audit.signed < audit.head.size {
        println!("  entries from {} on are not signed for yet", audit.signed);
    }
    if audit.replayed_from > LogIndex(0) {
        let from = audit.replayed_from;
        println!("  it is pruned: before entry {from}, only hashes and signatures were checked");
    }
    Ok(())
}
