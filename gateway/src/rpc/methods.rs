//! The table of methods.

use coopmint_relay::Node;

use super::outcome::{Outcome, json};
use super::params::{Params, Signature};
use super::request::Request;
use super::{
    RpcError, accept, auxpow, blocks, coins, control, info, mempool, proof, transaction, utxo_stats,
};

#[derive(Clone, Copy)]
pub(super) enum Handler {
    /// Runs on a thread that may block.
    Call(fn(&Params) -> Cost, fn(&Node, &Params) -> Outcome),
    /// Goes through the pipeline with the payments beside it.
    Send,
}

/// Which budget a call is charged to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Cost {
    /// It is bounded, or its answer is streamed in pieces that are.
    Small,
    /// It may read a whole block or every coin, or run scripts.
    Scan,
    /// It is an operator's order to the node.
    Command,
}

const SMALL: fn(&Params) -> Cost = |_| Cost::Small;
const SCAN: fn(&Params) -> Cost = |_| Cost::Scan;
const COMMAND: fn(&Params) -> Cost = |_| Cost::Command;

fn scan_if(is_scan: Result<bool, RpcError>) -> Cost {
    if is_scan.unwrap_or(false) { Cost::Scan } else { Cost::Small }
}

struct Method {
    name: &'static str,
    params: &'static [&'static str],
    required: usize,
    summary: &'static str,
    handler: Handler,
}

impl Method {
    fn signature(&self) -> Signature {
        let Method { name, params, required, summary, .. } = *self;
        Signature { name, params, required, summary }
    }
}

const METHODS: &[Method] = &[
    Method {
        name: "sendrawtransaction",
        params: &["hexstring", "maxfeerate", "maxburnamount"],
        required: 1,
        summary: "Submits a transaction, and returns its txid once it is final.",
        handler: Handler::Send,
    },
    Method {
        name: "testmempoolaccept",
        params: &["rawtxs", "maxfeerate"],
        required: 1,
        summary: "Says whether transactions would be accepted, without submitting them.",
        handler: Handler::Call(SCAN, accept::test),
    },
    Method {
        name: "estimatesmartfee",
        params: &["conf_target", "estimate_mode"],
        required: 1,
        summary: "Returns the least fee rate that gets a payment in just now.",
        handler: Handler::Call(SMALL, mempool::estimate_fee),
    },
    Method {
        name: "getbestblockhash",
        params: &[],
        required: 0,
        summary: "Returns the hash of the last sealed block.",
        handler: Handler::Call(SMALL, blocks::best_hash),
    },
    Method {
        name: "getblock",
        params: &["blockhash", "verbosity|verbose"],
        required: 1,
        summary: "Returns a block: as hex (0), with txids (1), transactions (2) or spent coins (3).",
        handler: Handler::Call(SMALL, blocks::block),
    },
    Method {
        name: "getblockchaininfo",
        params: &[],
        required: 0,
        summary: "Describes the chain and its last sealed block.",
        handler: Handler::Call(SMALL, info::blockchain),
    },
    Method {
        name: "getblockcount",
        params: &[],
        required: 0,
        summary: "Returns the height of the last sealed block.",
        handler: Handler::Call(SMALL, blocks::count),
    },
    Method {
        name: "getblockhash",
        params: &["height"],
        required: 1,
        summary: "Returns the hash of the block at a height.",
        handler: Handler::Call(SMALL, blocks::hash),
    },
    Method {
        name: "getblockheader",
        params: &["blockhash", "verbose"],
        required: 1,
        summary: "Returns a block's header, described or as hex.",
        handler: Handler::Call(SMALL, blocks::header),
    },
    Method {
        name: "getmempoolentry",
        params: &["txid"],
        required: 1,
        summary: "Describes a transaction that is accepted and not yet sealed.",
        handler: Handler::Call(SCAN, mempool::entry),
    },
    Method {
        name: "getmempoolinfo",
        params: &[],
        required: 0,
        summary: "Adds up the transactions that are accepted and not yet sealed.",
        handler: Handler::Call(SMALL, mempool::info),
    },
    Method {
        name: "getnetworkinfo",
        params: &[],
        required: 0,
        summary: "Describes this node as its Bitcoin peers see it.",
        handler: Handler::Call(SMALL, info::network),
    },
    Method {
        name: "getrawmempool",
        params: &["verbose", "mempool_sequence"],
        required: 0,
        summary: "Returns the transactions that are accepted and not yet sealed.",
        handler: Handler::Call(|params| scan_if(params.flag(0, false)), mempool::list),
    },
    Method {
        name: "getrawtransaction",
        params: &["txid", "verbosity|verbose", "blockhash"],
        required: 1,
        summary: "Returns a transaction: as hex (0), described (1), or with spent coins (2).",
        handler: Handler::Call(
            |params| scan_if(params.verbosity(1, 0).map(|level| level >= 2)),
            transaction::raw_transaction,
        ),
    },
    Method {
        name: "gettxoutproof",
        params: &["txids", "blockhash"],
        required: 1,
        summary: "Returns a Merkle proof that transactions are in a block, as hex.",
        handler: Handler::Call(SCAN, proof::tx_out_proof),
    },
    Method {
        name: "gettxout",
        params: &["txid", "n", "include_mempool"],
        required: 2,
        summary: "Returns an unspent output, or null.",
        handler: Handler::Call(
            |params| scan_if(params.flag(2, true).map(|unsealed| !unsealed)),
            coins::tx_out,
        ),
    },
    Method {
        name: "gettxoutsetinfo",
        params: &["hash_type", "hash_or_height", "use_index"],
        required: 0,
        summary: "Counts and hashes the coins as of the last sealed block. It reads every coin.",
        handler: Handler::Call(SCAN, utxo_stats::tx_out_set_info),
    },
    Method {
        name: "generatetoaddress",
        params: &["nblocks", "address", "maxtries"],
        required: 2,
        summary: "Seals blocks at once and pays their rewards to an address. Regtest only.",
        handler: Handler::Call(COMMAND, control::generate_to_address),
    },
    Method {
        name: "offerauxblock",
        params: &["chainid", "hash"],
        required: 2,
        summary: "Has the next block that this node seals commit to an auxiliary chain's block.",
        handler: Handler::Call(SMALL, auxpow::offer),
    },
    Method {
        name: "getauxpow",
        params: &["chainid", "hash", "height"],
        required: 2,
        summary: "Returns the AuxPoW proof that a final block commits to an auxiliary block.",
        handler: Handler::Call(SMALL, auxpow::proof),
    },
    Method {
        name: "handover",
        params: &["key"],
        required: 0,
        summary: "Moves a backbone's mint from this node to the super peer given, or to the next.",
        handler: Handler::Call(COMMAND, control::hand_over),
    },
    Method {
        name: "help",
        params: &["command"],
        required: 0,
        summary: "Lists the methods, or explains one.",
        handler: Handler::Call(SMALL, help),
    },
    Method {
        name: "stop",
        params: &["wait"],
        required: 0,
        summary: "Stops the node.",
        handler: Handler::Call(COMMAND, control::stop),
    },
    Method {
        name: "writesnapshot",
        params: &[],
        required: 0,
        summary: "Writes a snapshot of the coins, and returns once it is on disk.",
        handler: Handler::Call(COMMAND, control::write_snapshot),
    },
];

pub(super) fn resolve(request: Request<'_>) -> Result<(Handler, Params), RpcError> {
    let method = METHODS.iter().find(|method| method.name == request.method);
    let method = method.ok_or_else(RpcError::method_not_found)?;
    Ok((method.handler, Params::bind(method.signature(), request.params)?))
}

fn help(_: &Node, params: &Params) -> Outcome {
    match params.optional(0, |at| params.string(at))? {
        None | Some("") => {
            let mut lines: Vec<_> =
                METHODS.iter().map(|method| method.signature().usage()).collect();
            lines.sort_unstable();
            json(lines.join("\n"))
        }
        Some(name) => json(match METHODS.iter().find(|method| method.name == name) {
            Some(method) => method.signature().help(),
            None => format!("help: unknown command: {name}"),
        }),
    }
}
