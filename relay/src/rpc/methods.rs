//! The table of methods.

use super::params::Params;
use super::request::Request;
use super::{Code, Outcome, RpcError, chain, control};
use crate::Node;

#[derive(Clone, Copy)]
pub(super) enum Handler {
    /// Runs on a thread that may block.
    Call(fn(&Node, &Params) -> Outcome),
    /// Goes through the pipeline with the payments beside it.
    Send,
}

pub(super) struct Method {
    name: &'static str,
    /// Each parameter's name, then any older ones after a bar.
    pub(super) params: &'static [&'static str],
    /// How many of them must be given.
    pub(super) required: usize,
    summary: &'static str,
    handler: Handler,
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
        name: "getbestblockhash",
        params: &[],
        required: 0,
        summary: "Returns the hash of the last sealed block.",
        handler: Handler::Call(chain::best_block_hash),
    },
    Method {
        name: "getblock",
        params: &["blockhash", "verbosity|verbose"],
        required: 1,
        summary: "Returns a block: as hex (0), or described, with its txids (1).",
        handler: Handler::Call(chain::block),
    },
    Method {
        name: "getblockcount",
        params: &[],
        required: 0,
        summary: "Returns the height of the last sealed block.",
        handler: Handler::Call(chain::block_count),
    },
    Method {
        name: "getblockhash",
        params: &["height"],
        required: 1,
        summary: "Returns the hash of the block at a height.",
        handler: Handler::Call(chain::block_hash),
    },
    Method {
        name: "getblockheader",
        params: &["blockhash", "verbose"],
        required: 1,
        summary: "Returns a block's header, described or as hex.",
        handler: Handler::Call(chain::block_header),
    },
    Method {
        name: "getrawmempool",
        params: &["verbose", "mempool_sequence"],
        required: 0,
        summary: "Returns the transactions that are accepted and not yet sealed.",
        handler: Handler::Call(chain::raw_mempool),
    },
    Method {
        name: "gettxout",
        params: &["txid", "n", "include_mempool"],
        required: 2,
        summary: "Returns an unspent output, or null.",
        handler: Handler::Call(chain::tx_out),
    },
    Method {
        name: "generatetoaddress",
        params: &["nblocks", "address", "maxtries"],
        required: 2,
        summary: "Seals blocks at once and pays their rewards to an address. Regtest only.",
        handler: Handler::Call(control::generate_to_address),
    },
    Method {
        name: "writesnapshot",
        params: &[],
        required: 0,
        summary: "Writes a snapshot of the coins, and returns once it is on disk.",
        handler: Handler::Call(control::write_snapshot),
    },
];

pub(super) fn resolve(request: Request<'_>) -> Result<(Handler, Params), RpcError> {
    let method = METHODS.iter().find(|method| method.name == request.method);
    let method = method.ok_or_else(not_found)?;
    Ok((method.handler, Params::bind(method, request.params)?))
}

pub(super) fn not_found() -> RpcError {
    RpcError::new(Code::METHOD_NOT_FOUND, "Method not found")
}

impl Method {
    pub(super) fn param_name(&self, position: usize) -> &'static str {
        self.params[position].split('|').next().unwrap_or_default()
    }

    /// The usage line, with optional parameters in brackets, and the summary.
    pub(super) fn help(&self) -> String {
        let mut words = vec![self.name];
        words.extend((0..self.params.len()).map(|position| self.param_name(position)));
        if self.required < self.params.len() {
            words.insert(1 + self.required, "(");
            words.push(")");
        }
        format!("{}\n\n{}\n", words.join(" "), self.summary)
    }
}
