//! Where a backbone's agents meet the ledger.
//!
//! The agents' state follows from the entries, like the coins. The engine holds it as an
//! [`AgentState`], and lets it judge records and the spending of the treasury. It never changes:
//! each change makes a new one, so taking entries back costs nothing.

use std::any::Any;
use std::fmt;
use std::sync::{Arc, LazyLock};

use bitcoin::opcodes::all::{OP_DROP, OP_PUSHNUM_1};
use bitcoin::script::Builder;
use bitcoin::{Amount, OutPoint, Script, ScriptBuf, TxOut, Txid};
use coopmint_protocol::{Chain, Height, LogIndex, NodeKey, Reason, Timestamp};

use crate::blocks::Seal;
use crate::rules::{Spend, Tx};

/// The longest record.
pub const MAX_RECORD_LEN: usize = 400_000;
/// How every record begins.
const RECORD_OPENING: &[u8] = b"{\"statement\":";
/// `OP_RETURN`, a push of 37 bytes, a tag and a format version. The node key follows.
const OFFER_OPENING: [u8; 7] = *b"\x6a\x25CMSK\x01";

/// The agents' state after some entry.
pub trait AgentState: Any + Send + Sync {
    /// The state after `record`, or why it is refused.
    fn apply_record(
        &self,
        record: &[u8],
        context: &RecordContext<'_>,
    ) -> Result<Arc<dyn AgentState>, String>;
    /// Whether judging `record` may run a transaction's scripts.
    fn runs_scripts(&self, record: &[u8]) -> bool;
    /// The state after `notice`. `None` leaves it as it is, and forbids a [`Notice::Withdrawal`].
    fn notice(&self, notice: Notice) -> Option<Arc<dyn AgentState>>;
    /// The share of a block that free transactions may fill.
    fn free_percent(&self) -> u8;
    /// The state as text, which is the same on every node.
    fn encode(&self) -> String;
}

/// Makes the state of a chain's agents: the one in the text, or else the first.
pub type LoadAgents = fn(&Chain, Option<&str>) -> Result<Arc<dyn AgentState>, String>;

/// The point of the ledger at which a record is judged.
pub struct RecordContext<'a> {
    /// The record's own entry.
    pub index: LogIndex,
    /// That entry's time.
    pub time: Timestamp,
    /// The last sealed block.
    pub tip: Height,
    /// Whether a coin exists.
    pub is_unspent: &'a dyn Fn(&OutPoint) -> bool,
}

/// What the agents are told of transactions and blocks.
pub enum Notice {
    /// A coin is staked on a node.
    Offer(OutPoint, TxOut, NodeKey),
    /// The coinbase of this block pays the treasury.
    Reward(OutPoint, Amount, Height),
    /// This transaction spends from the treasury.
    Withdrawal(Txid),
}

/// The script behind the treasury's address. No key is in it: the ledger's rules guard it.
pub fn treasury_witness_script() -> ScriptBuf {
    let named = Builder::new().push_slice(b"coopmint treasury").push_opcode(OP_DROP);
    named.push_opcode(OP_PUSHNUM_1).into_script()
}

/// The output script of the treasury.
pub fn treasury() -> &'static Script {
    static SCRIPT: LazyLock<ScriptBuf> = LazyLock::new(|| treasury_witness_script().to_p2wsh());
    &SCRIPT
}

/// The script of an offer's second output, which stakes the first on `node`.
pub fn offer_script(node: NodeKey) -> ScriptBuf {
    ScriptBuf::from_bytes([&OFFER_OPENING[..], &node.to_bytes()].concat())
}

/// Whether a submission is meant as a record. No transaction is.
pub(crate) fn is_agent_record(bytes: &[u8]) -> bool {
    bytes.len() <= MAX_RECORD_LEN && bytes.starts_with(RECORD_OPENING) && Tx::parse(bytes).is_none()
}

/// The agents' state that the sequencer holds. A lone mint's is empty.
#[derive(Clone, Default)]
pub(crate) struct Governance {
    pub(crate) agents: Option<Arc<dyn AgentState>>,
    /// It has changed since the journal last took note.
    pub(crate) amended: bool,
}

impl Governance {
    pub(crate) fn of(agents: Option<Arc<dyn AgentState>>) -> Governance {
        Governance { agents, amended: false }
    }

    pub(crate) fn amend(&mut self, agents: Option<Arc<dyn AgentState>>) {
        if agents.is_some() {
            *self = Governance { agents, amended: true };
        }
    }

    /// What the agents' state becomes if `spend` is accepted, where that changes it.
    pub(crate) fn after(&self, spend: &Spend<'_>) -> Result<Option<Arc<dyn AgentState>>, Reason> {
        let Some(agents) = &self.agents else { return Ok(None) };
        if spends_treasury(spend) {
            let allowed = agents.notice(Notice::Withdrawal(spend.tx().txid));
            return allowed.map(Some).ok_or(Reason::Treasury);
        }
        Ok(offer(spend).and_then(|offer| agents.notice(offer)))
    }

    pub(crate) fn seal(&mut self, seal: &Seal, height: Height) {
        let paid = seal.coinbase.output.first().filter(|paid| *paid.script_pubkey == *treasury());
        if let Some((agents, paid)) = self.agents.as_ref().zip(paid) {
            let outpoint = OutPoint::new(seal.coinbase.compute_txid(), 0);
            self.amend(agents.notice(Notice::Reward(outpoint, paid.value, height)));
        }
    }
}

impl fmt::Debug for Governance {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Governance").finish_non_exhaustive()
    }
}

pub(crate) fn spends_treasury(spend: &Spend<'_>) -> bool {
    spend.coins().iter().any(|coin| *coin.script == *treasury().as_bytes())
}

/// An offer pays its first input's own script, so that nobody stakes what they pay to another.
fn offer(spend: &Spend<'_>) -> Option<Notice> {
    let [staked, naming, ..] = &spend.tx().outputs[..] else { return None };
    let node = NodeKey::from_bytes(naming.script.strip_prefix(&OFFER_OPENING)?).ok()?;
    let script = Script::from_bytes(staked.script);
    let is_own =
        *spend.coins()[0].script == *staked.script && crate::blocks::seal::is_address(script);
    let output = TxOut { value: staked.value, script_pubkey: script.into() };
    is_own.then(|| Notice::Offer(OutPoint::new(spend.tx().txid, 0), output, node))
}
