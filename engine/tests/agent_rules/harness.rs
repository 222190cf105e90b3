//! The agents of a network of any size, led through their cycles by signed deeds, with no node or ledger.

use std::collections::HashMap;
use std::sync::Arc;

use bitcoin::hashes::Hash as _;
use bitcoin::{Amount, OutPoint, ScriptBuf, TxOut, Txid, WPubkeyHash};
use coopmint_engine::agents::{Agent, Agents, Deed, Notice, Probe, RecordContext, Refusal};
use coopmint_protocol::{
    BackboneRules, Chain, Founder, Height, LogIndex, NodeKey, SigningKey, Timestamp,
};
use rand::rngs::StdRng;
use rand::{Rng, SeedableRng};

const DAY: u32 = 86_400;
const PART_LEN: usize = 1500;

#[derive(Clone)]
pub(crate) struct Harness {
    pub(crate) chain: Chain,
    pub(crate) agents: Agents,
    /// The founders come first.
    pub(crate) keys: Vec<NodeKey>,
    secrets: Arc<HashMap<NodeKey, SigningKey>>,
    pub(crate) seconds: u32,
    pub(crate) tip: Height,
    random: StdRng,
}

pub(crate) fn coin(label: &str, number: usize) -> OutPoint {
    OutPoint::new(Txid::hash(format!("{label} {number}").as_bytes()), 0)
}

impl Harness {
    /// Every node has an offer of its own size, which counts once a cycle has passed.
    pub(crate) fn new(nodes: usize, super_peers: usize, seed: u64) -> Harness {
        let secrets: Vec<SigningKey> =
            (1..=nodes).map(|number| format!("{number:064x}").parse().unwrap()).collect();
        let keys: Vec<_> = secrets.iter().map(SigningKey::public).collect();
        let (mut rules, mut backbone) =
            (Chain::regtest().rules().clone(), BackboneRules::default());
        backbone.super_peers = super_peers as u16;
        rules.founders =
            keys[..super_peers].iter().map(|&key| Founder { key, stake: 100_0000_0000 }).collect();
        rules.backbone = Some(backbone);
        let chain = Chain::new(rules).unwrap();
        let agents = Agents::load(&chain, None).unwrap().unwrap();
        let secrets = Arc::new(keys.iter().copied().zip(secrets).collect());
        let random = StdRng::seed_from_u64(seed);
        let mut harness =
            Harness { chain, agents, keys, secrets, seconds: 20_000 * DAY, tip: Height(0), random };
        for (number, node) in harness.keys.clone().into_iter().enumerate() {
            let script_pubkey = ScriptBuf::new_p2wpkh(&WPubkeyHash::hash(&number.to_le_bytes()));
            let value = Amount::from_sat(harness.random.gen_range(1_0000_0000..200_0000_0000));
            harness
                .tell(Notice::Offer(coin("offer", number), TxOut { value, script_pubkey }, node))
                .unwrap();
        }
        harness
    }

    pub(crate) fn now(&self) -> Timestamp {
        Timestamp::from_seconds(self.seconds)
    }

    pub(crate) fn tell(&mut self, notice: Notice) -> Option<()> {
        self.agents = self.agents.notice(notice)?;
        Some(())
    }

    pub(crate) fn sign(&self, key: NodeKey, deed: Deed) -> Vec<u8> {
        deed.sign(&self.secrets[&key], self.chain.id(), self.now())
    }

    pub(crate) fn apply_record(&mut self, record: &[u8]) -> Result<(), Refusal> {
        assert!(record.len() <= coopmint_engine::MAX_RECORD_LEN);
        let context = RecordContext {
            index: LogIndex(0),
            time: self.now(),
            tip: self.tip,
            is_unspent: &|_| true,
        };
        self.agents = self.agents.after(record, &context)?;
        Ok(())
    }

    pub(crate) fn act(&mut self, agent: Agent, deed: Deed) -> Result<(), Refusal> {
        self.apply_record(&self.sign(self.agents.host(agent), deed))
    }

    /// Lets a week pass. The host then works the next cycle out, and one node checks it.
    pub(crate) fn turn_cycle(&mut self) {
        self.seconds += 7 * DAY;
        self.act(Agent::Configuration, Deed::Close { period: self.seconds / (7 * DAY) }).unwrap();
        self.act(Agent::Configuration, self.agents.next_seating()).unwrap();
    }

    /// Every super peer reports on all that it is given. Those that are `down` do not answer.
    pub(crate) fn probe(&mut self, down: &[NodeKey]) {
        let mut given: HashMap<NodeKey, Vec<_>> = HashMap::new();
        for &key in &self.keys {
            let mut any = || self.random.gen_range(1_000..200_000);
            let probe = Probe {
                latency_us: any(),
                kbit_per_s: any(),
                work_us: any() / 10,
                has_chain: true,
            };
            let seen = (key, Some(probe).filter(|_| !down.contains(&key)));
            self.agents.probers(key).for_each(|prober| given.entry(prober).or_default().push(seen));
        }
        let (cycle, period) = (self.agents.cycle(), self.seconds / DAY);
        for prober in self.agents.roster().clone().keys() {
            for probes in given[&prober].chunks(PART_LEN) {
                let linked =
                    probes.iter().filter(|seen| seen.1.is_some()).map(|seen| seen.0).collect();
                self.apply_record(
                    &self.sign(
                        prober,
                        Deed::Probes { cycle, period, probes: probes.to_vec(), linked },
                    ),
                )
                .unwrap();
            }
        }
    }

    /// Lets a day pass, in which every node passes its audit and `blocks` pay the treasury.
    pub(crate) fn pass_day(&mut self, blocks: u32) {
        self.seconds += DAY;
        let (period, keys) = (self.seconds / DAY, self.keys.clone());
        let mut parts = keys.chunks(PART_LEN);
        while let Some(part) = parts.next() {
            let (agent, last) = (Agent::Audit, parts.len() == 0);
            self.act(
                agent,
                Deed::Audit { agent, period, passed: part.to_vec(), failed: Vec::new(), last },
            )
            .unwrap();
        }
        for _ in 0..blocks {
            self.tip = self.tip.plus(1);
            let value = Amount::from_sat(50_0000_0000 + self.random.gen_range(0..1_000_000));
            self.tell(Notice::Reward(coin("block", self.tip.0 as usize), value, self.tip)).unwrap();
        }
    }

    /// The host works the dividend out, and one node checks it.
    pub(crate) fn declare_dividend(&mut self) -> Result<(), Refusal> {
        let deed = self.agents.next_dividend(self.now(), self.tip).ok_or(Refusal::NothingToPay)?;
        self.act(Agent::Reward, deed)
    }
}
