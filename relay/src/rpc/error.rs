//! Errors with Bitcoin Core's codes, which clients match on.

use coopmint_engine::Error;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Code(i32);

impl Code {
    pub(super) const MISC: Code = Code(-1);
    pub(super) const TYPE: Code = Code(-3);
    pub(super) const INVALID_ADDRESS_OR_KEY: Code = Code(-5);
    pub(super) const INVALID_PARAMETER: Code = Code(-8);
    pub(super) const DATABASE: Code = Code(-20);
    pub(super) const DESERIALIZATION: Code = Code(-22);
    pub(super) const VERIFY: Code = Code(-25);
    pub(super) const VERIFY_REJECTED: Code = Code(-26);
    pub(super) const ALREADY_IN_UTXO_SET: Code = Code(-27);
    pub(super) const IN_WARMUP: Code = Code(-28);
    pub(super) const INVALID_REQUEST: Code = Code(-32600);
    pub(super) const METHOD_NOT_FOUND: Code = Code(-32601);
    pub(super) const PARSE: Code = Code(-32700);
}

#[derive(Clone, Debug, Serialize)]
pub(super) struct RpcError {
    pub(super) code: Code,
    message: String,
}

impl RpcError {
    pub(super) fn new(code: Code, message: impl Into<String>) -> RpcError {
        RpcError { code, message: message.into() }
    }
}

impl From<Error> for RpcError {
    fn from(error: Error) -> RpcError {
        match error {
            Error::Pruned(_) | Error::BeforeFork(_) => {
                RpcError::new(Code::MISC, "Block not available (pruned data)")
            }
            Error::Reindexing | Error::Stopped => RpcError::new(Code::IN_WARMUP, error.to_string()),
            _ => RpcError::new(Code::DATABASE, error.to_string()),
        }
    }
}
