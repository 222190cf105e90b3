//! Building a block's header and coinbase.
//!
//! Both follow from the block's transactions and the mint's few [`Choices`]. A
//! seal is checked by building it again, so there is no second set of rules.

use bitcoin::block::{Header, Version};
use bitcoin::consensus::{deserialize_partial, serialize};
use bitcoin::hashes::Hash;
use bitcoin::opcodes::OP_0;
use bitcoin::script::{Builder, PushBytes};
use bitcoin::{
    Amount, BlockHash, CompactTarget, Network, OutPoint, Script, ScriptBuf, Sequence, Transaction,
    TxIn, TxMerkleNode, TxOut, Witness, absolute, transaction,
};
use coopmint_protocol::Chain;

use super::block::{Block, VERSION};
use super::merkle::Node;
use super::{AuxBlocks, Trees};
use crate::hashing::sha256d;

/// Regtest's target, which every second nonce meets.
const BITS: u32 = 0x207f_ffff;
const WITNESS_NONCE: [u8; 32] = [0; 32];
const COMMITMENT_PREFIX: [u8; 6] = [0x6a, 36, 0xaa, 0x21, 0xa9, 0xed];

/// What a block has besides its accepted transactions: the body of a seal entry.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Seal {
    /// The block's header.
    pub header: Header,
    /// Its first transaction.
    pub coinbase: Transaction,
    /// The auxiliary blocks that the coinbase commits to. The block itself has only their root.
    pub auxiliary: AuxBlocks,
}

/// What a mint is free to choose in a seal.
pub(crate) struct Choices<'a> {
    /// Who is paid the subsidy and the fees.
    pub(crate) reward: &'a Script,
    pub(crate) time: u32,
    pub(crate) auxiliary: AuxBlocks,
}

impl Seal {
    /// The seal of the block after `parent`, whose transactions make `trees` and pay `fees`.
    pub(crate) fn build(
        chain: &Chain,
        parent: &Block,
        trees: &Trees,
        fees: Amount,
        Choices { reward, time, auxiliary }: Choices<'_>,
    ) -> Seal {
        let height = parent.height.plus(1);
        // The zero pads the script of a low height to the two bytes that consensus asks.
        let mut script = Builder::new().push_int(height.0.into()).push_opcode(OP_0).into_script();
        if let Some(commitment) = auxiliary.commitment() {
            script.push_slice(commitment);
        }
        let commitment = witness_commitment(trees.wtxids.root(Node::default()), &WITNESS_NONCE);
        let outputs = vec![
            TxOut { value: chain.subsidy(height) + fees, script_pubkey: reward.into() },
            TxOut { value: Amount::ZERO, script_pubkey: commitment },
        ];
        let coinbase = coinbase(script, Witness::from_slice(&[WITNESS_NONCE]), outputs);
        let root = trees.txids.root(coinbase.compute_txid().to_byte_array());
        Seal { header: header(parent.hash, root, time), coinbase, auxiliary }
    }

    /// A chain's first block. Regtest has Core's; any other names the chain's id.
    pub(crate) fn genesis(chain: &Chain) -> Seal {
        let auxiliary = AuxBlocks::default();
        if chain.is_regtest() {
            let mut block = bitcoin::constants::genesis_block(Network::Regtest);
            return Seal { header: block.header, coinbase: block.txdata.remove(0), auxiliary };
        }
        let id = chain.id().0.0;
        let id: &PushBytes = id.as_ref();
        let output = TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_op_return(id) };
        let script = Builder::new().push_int(0).push_slice(id).into_script();
        let coinbase = coinbase(script, Witness::new(), vec![output]);
        let root = coinbase.compute_txid().to_byte_array();
        let header = header(BlockHash::all_zeros(), root, chain.rules().genesis_time);
        Seal { header, coinbase, auxiliary }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let mut body = serialize(&(&self.header, &self.coinbase));
        self.auxiliary.encode(&mut body);
        body
    }

    pub(crate) fn decode(body: &[u8]) -> Option<Seal> {
        let ((header, coinbase), len) = deserialize_partial(body).ok()?;
        Some(Seal { header, coinbase, auxiliary: AuxBlocks::decode(&body[len..])? })
    }
}

/// A backbone pays its treasury, except on regtest, where `generatetoaddress` names an address.
pub(crate) fn may_be_paid(chain: &Chain, reward: &Script) -> bool {
    match chain.backbone() {
        Some(_) if !chain.is_regtest() => reward == crate::treasury(),
        _ => is_address(reward),
    }
}

/// Only an address may be paid, which keeps the coinbase within the room kept for it.
pub(crate) fn is_address(script: &Script) -> bool {
    script.is_p2pkh() || script.is_p2sh() || script.is_witness_program()
}

pub(crate) fn witness_commitment(witness_root: Node, nonce: &[u8]) -> ScriptBuf {
    ScriptBuf::from_bytes([&COMMITMENT_PREFIX[..], &sha256d([&witness_root, nonce])].concat())
}

fn coinbase(script_sig: ScriptBuf, witness: Witness, output: Vec<TxOut>) -> Transaction {
    let input =
        TxIn { previous_output: OutPoint::null(), script_sig, sequence: Sequence::MAX, witness };
    Transaction {
        version: transaction::Version::TWO,
        lock_time: absolute::LockTime::ZERO,
        input: vec![input],
        output,
    }
}

/// The header with the lowest nonce that meets the target.
fn header(prev_blockhash: BlockHash, root: Node, time: u32) -> Header {
    let merkle_root = TxMerkleNode::from_byte_array(root);
    let version = Version::from_consensus(VERSION);
    let bits = CompactTarget::from_consensus(BITS);
    (0..=u32::MAX)
        .map(|nonce| Header { version, prev_blockhash, merkle_root, time, bits, nonce })
        .find(|header| header.target().is_met_by(header.block_hash()))
        .expect("half of all nonces meet the target")
}
