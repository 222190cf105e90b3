//! Where a backbone's agents meet the ledger.
//!
//! The [`Agents`] judge records and the spending of the treasury. They never change: each change
//! makes a new value, so taking entries back costs nothing.

use std::fmt;
use std::sync::Arc;

use bitcoin::{OutPoint, Script, ScriptBuf, TxOut};
use coopmint_protocol::{Height, NodeKey, Reason};

use crate::agents::{Agents, MAX_RECORD_LEN, Notice};
use crate::blocks::Seal;
use crate::rules::{Spend, Tx};
use crate::treasury::{spends_treasury, treasury};

/// How every record begins.
const RECORD_OPENING: &[u8] = b"{\"statement\":";
/// `OP_RETURN`, a push of 37 bytes, a tag and a format version. The node key follows.
const OFFER_OPENING: [u8; 7] = *b"\x6a\x25CMSK\x01";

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
    pub(crate) agents: Option<Arc<Agents>>,
    /// It has changed since the journal last took note.
    pub(crate) amended: bool,
}

impl Governance {
    pub(crate) fn amend(&mut self, agents: Option<Agents>) {
        if agents.is_some() {
            *self = Governance { agents: agents.map(Arc::new), amended: true };
        }
    }

    /// What the agents' state becomes if `spend` is accepted, where that changes it.
    pub(crate) fn after(&self, spend: &Spend<'_>) -> Result<Option<Agents>, Reason> {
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
