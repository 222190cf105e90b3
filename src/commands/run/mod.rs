//! `coopmint run`: from flags to an open ledger, which [`crate::node`] then serves.

mod flags;

use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;

use anyhow::{Context, Result, bail, ensure};
use bitcoin::Address;
use coopmint_backbone::agents::Installer;
use coopmint_backbone::{Contact, Settings};
use coopmint_engine::{Follower, Mint, MintOptions, Options, treasury};
use coopmint_protocol::{Chain, Epoch, NodeKey, SigningKey};
use coopmint_relay::{Activity, Node, Relay, Role, Transport, Upstream, clock};
use coopmint_sigverify::Verifier;

use super::install::THIS_PROGRAM;
use crate::data_dir::DataDir;
use crate::host;
use crate::node::{self, AfterStop, Duty, Plan};
use crate::progress::Meter;
use crate::values::{self, BlockInterval};
pub(super) use flags::Args;
use flags::{Backbone, Minting, Relaying};

const MAX_UPSTREAMS: usize = 3;
/// Set for a node that has started itself again, since it could not catch up.
const STUCK: &str = "COOPMINT_STUCK";

pub(super) fn run(args: Args) -> Result<()> {
    host::abort_on_panic();
    let Args { relaying, minting, backbone, releases, hardware, storage, limits, .. } = args;
    ensure!(relaying.upstream.len() <= MAX_UPSTREAMS, "give at most {MAX_UPSTREAMS} upstreams");
    let (dir, named) = (args.folder.dir(), args.chain.as_deref().map(values::chain).transpose()?);
    let (verifier, cpus) = (Verifier::new(hardware.sigverify)?, host::cpus());
    let cores = hardware.cores.map_or(cpus.len().max(1), usize::from);
    node::start_replay_threads(cores)?;

    let key = dir.key_or_new()?;
    let _lock = dir.lock()?;
    dir.withdraw();
    let clock = clock::Watch::open(dir.path(), hardware.trust_clock);
    let chain = choose_chain(&dir, named, minting.max_block_weight)?;
    let (chain_id, rules) = (chain.id(), chain.rules());
    let name = key.public().address(rules.addresses);
    tracing::info!("node {name} on chain {} ({chain_id})", rules.name);
    let storage = storage.options(&dir, verifier);
    let block_interval = minting.block_interval;
    let (role, duty) = if chain.backbone().is_some() {
        ensure!(relaying.mint_key.is_none(), "a backbone's mint moves, so it takes no --mint-key");
        let mint = minting.options_on_backbone(&chain, key.clone())?;
        backbone.open(
            &dir,
            (chain, storage.clone()),
            mint,
            (relaying.upstream, releases.installer(&dir)),
        )?
    } else if relaying.upstream.is_empty() {
        let own = relaying.mint_key.is_none_or(|mint| mint == key.public());
        ensure!(own, "--mint-key names another node, so this one needs an --upstream");
        minting.open(&dir, chain, storage.clone(), key.clone())?
    } else {
        (relaying.open(&dir, chain, storage.clone())?, Duty::Relay)
    };
    let status = role.ledger().status();
    let activity = Activity::open(&storage, key.clone(), chain_id, status.held)?;

    let transport = if hardware.epoll { Transport::Epoll } else { host::transport(cores) };
    let why = verifier.fallback_reason().map(|why| format!(" ({why})")).unwrap_or_default();
    tracing::info!("{cores} cores on {transport}, signatures by {}{why}", verifier.name());
    tracing::info!("the ledger has {} entries, up to block {}", status.held, status.tip.height);
    // Freeing millions of coins one by one would only delay the exit.
    std::mem::forget(role.ledger().clone());
    let program = releases.program()?;
    let after_stop = node::run(Plan {
        dir,
        node: Node::new(key, role, activity, (cores, transport), limits.limits()),
        duty,
        clock,
        block_interval,
        listen: args.listen,
        rpc_listen: args.rpc_listen,
        p2p_listen: args.p2p_listen,
        cpus: if hardware.no_pin { Vec::new() } else { cpus },
    })?;
    match (after_stop, releases.install_command) {
        (AfterStop::Install(installation), Some(command)) => {
            super::install::take_over(&installation, &command, program)
        }
        (AfterStop::Seed, _) => {
            let mut again = Command::new(THIS_PROGRAM);
            again.arg0(&program).args(std::env::args_os().skip(1)).env(STUCK, "1");
            Err(again.exec()).context("cannot start again")
        }
        _ => Ok(()),
    }
}

impl Relaying {
    fn open(self, dir: &DataDir, chain: Chain, storage: Options) -> Result<Role> {
        dir.keep_chain(&chain)?;
        let (meter, open) = (Meter::new(), chain.rules().founders.is_empty());
        let follower = Follower::open(chain, storage, self.mint_key, &meter.progress())?;
        if open && self.mint_key.is_none() && follower.ledger().mint().is_none() {
            tracing::warn!("without --mint-key, this relay trusts the first mint that it hears of");
        }
        Ok(Role::Relay(Relay::new(follower, self.upstream, dir.path()).into()))
    }
}

impl Backbone {
    fn open(
        self,
        dir: &DataDir,
        (chain, storage): (Chain, Options),
        mut mint: MintOptions,
        (upstreams, installer): (Vec<Upstream>, Installer),
    ) -> Result<(Role, Duty)> {
        let is_founder =
            chain.rules().founders.iter().any(|founder| founder.key == mint.key.public());
        let has_way_in =
            !(chain.rules().bootstrap.is_empty() && self.peer.is_empty() && upstreams.is_empty());
        ensure!(
            is_founder || has_way_in,
            "the chain file has no bootstrap address: give --peer or --upstream"
        );
        dir.keep_chain(&chain)?;
        let named = upstreams.iter().map(|each| Contact { address: each.address, key: each.key });
        let seeds: Vec<_> = self.peer.iter().copied().chain(named).collect();
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
        let seeds = (&seeds[..], std::env::var_os(STUCK).is_some());
        runtime.block_on(coopmint_backbone::seed(&mint.key, (&chain, &storage), seeds))?;
        runtime.shutdown_background();

        let reward = Address::from_script(treasury(), chain.rules().addresses)?;
        let follower = Follower::open(chain, storage, None, &Meter::new().progress())?;
        // A term is given to one run of a process, so a restored copy can sign no second history.
        if dir.is_backup() {
            dir.clear_backup_mark()?;
        }
        mint.max_tail = self.max_tail;
        let Backbone { peer: contacts, checkpoint: anchor, advertise, name, vote_at_once, .. } =
            self;
        let data_dir = dir.path().into();
        let settings = Settings {
            data_dir,
            mint,
            contacts,
            upstreams,
            anchor,
            advertise,
            name,
            vote_at_once,
            installer,
        };
        let role = Role::Relay(Relay::new(follower, Vec::new(), dir.path()).into());
        Ok((role, Duty::Backbone(settings.into(), reward)))
    }
}

/// The chain to run: the one named, which must be the folder's if that has a ledger.
fn choose_chain(dir: &DataDir, named: Option<Chain>, weight: Option<u64>) -> Result<Chain> {
    let with_weight = |weight| {
        let mut rules = Chain::regtest().rules().clone();
        rules.max_block_weight = rules.max_block_weight.max(weight);
        Chain::new(rules)
    };
    let regtest = named.as_ref().is_none_or(|named| *named == Chain::regtest());
    let chain = match (dir.chain()?, named) {
        (None, _) if regtest => with_weight(weight.unwrap_or(0))?,
        (None, named) => named.unwrap_or_else(Chain::regtest),
        (Some(kept), None) => kept,
        (Some(kept), _) if regtest && kept == with_weight(kept.rules().max_block_weight)? => kept,
        // The file that is named may have newer bootstrap addresses.
        (Some(kept), Some(named)) if kept.id() == named.id() => named,
        (Some(kept), Some(named)) => bail!(
            "wrong chain: {} holds {} ({}), not {} ({})",
            dir.path().display(),
            kept.rules().name,
            kept.id(),
            named.rules().name,
            named.id()
        ),
    };
    let limit = chain.rules().max_block_weight;
    ensure!(
        weight.is_none_or(|weight| weight <= limit),
        "--max-block-weight is over this chain's limit of {limit}; only a new chain can have more"
    );
    Ok(chain)
}

impl Minting {
    fn open(
        self,
        dir: &DataDir,
        chain: Chain,
        storage: Options,
        key: SigningKey,
    ) -> Result<(Role, Duty)> {
        let reward = self.check(dir, &chain, key.public())?;
        dir.keep_chain(&chain)?;
        let mut options = MintOptions::new(key);
        options.max_block_weight = self.max_block_weight;
        options.new_epoch = self.new_epoch.map(Epoch);
        let (mint, committer) =
            Mint::open(chain, storage, options, clock::now(), &Meter::new().progress())?;
        if dir.is_backup() {
            dir.clear_backup_mark()?;
        }
        Ok((Role::Mint(Arc::new(mint)), Duty::Mint(committer.into(), reward)))
    }

    fn options_on_backbone(&self, chain: &Chain, key: SigningKey) -> Result<MintOptions> {
        self.check_interval(chain)?;
        ensure!(
            self.new_epoch.is_none(),
            "a backbone numbers its own epochs: leave out --new-epoch"
        );
        ensure!(
            self.reward_address.is_none(),
            "a backbone's blocks pay its treasury: leave out --reward-address"
        );
        let mut options = MintOptions::new(key);
        options.max_block_weight = self.max_block_weight;
        Ok(options)
    }

    fn check_interval(&self, chain: &Chain) -> Result<()> {
        ensure!(
            chain.is_regtest() || matches!(self.block_interval, BlockInterval::Seconds(_)),
            "--block-interval manual needs regtest: no other chain has generatetoaddress"
        );
        Ok(())
    }

    /// Checks that this node may mint as asked, and returns the address that blocks pay.
    fn check(&self, dir: &DataDir, chain: &Chain, key: NodeKey) -> Result<Address> {
        let rules = chain.rules();
        self.check_interval(chain)?;
        if let Some(founder) = chain.first_mint().filter(|&founder| founder != key) {
            let (founder, key) = (founder.address(rules.addresses), key.address(rules.addresses));
            bail!("the mint of {} is {founder}, but this node's key is {key}", rules.name);
        }
        ensure!(
            !dir.is_backup() || self.new_epoch.is_some(),
            "{} is a backup, and may lack entries that its key has signed for. So that the key \
             signs no second history, give --new-epoch a number that it has never signed in",
            dir.path().display()
        );
        match self.reward_address.clone() {
            Some(address) => {
                address.require_network(rules.addresses).context("bad --reward-address")
            }
            None => Ok(key.address(rules.addresses)),
        }
    }
}
