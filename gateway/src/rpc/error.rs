//! Errors with Bitcoin Core's codes, which clients match on.

use std::borrow::Cow;

use coopmint_engine::Error;
use coopmint_protocol::Reason;
use serde::Serialize;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub(super) struct Code(i32);

impl Code {
    pub(super) const MISC: Code = Code(-1);
    pub(super) const TYPE: Code = Code(-3);
    pub(super) const INVALID_ADDRESS_OR_KEY: Code = Code(-5);
    pub(super) const OUT_OF_MEMORY: Code = Code(-7);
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

    pub(super) fn method_not_found() -> RpcError {
        RpcError::new(Code::METHOD_NOT_FOUND, "Method not found")
    }
}

impl From<Error> for RpcError {
    fn from(error: Error) -> RpcError {
        match error {
            Error::Pruned(_) | Error::BeforeFork(_) => {
                RpcError::new(Code::MISC, "Block not available (pruned data)")
            }
            Error::Reindexing | Error::Stopped | Error::SetAside | Error::NotFinal => {
                RpcError::new(Code::IN_WARMUP, error.to_string())
            }
            _ => RpcError::new(Code::DATABASE, error.to_string()),
        }
    }
}

impl From<Reason> for RpcError {
    fn from(reason: Reason) -> RpcError {
        let code = match reason {
            Reason::Malformed => Code::DESERIALIZATION,
            Reason::MissingOrSpent => Code::VERIFY,
            _ => Code::VERIFY_REJECTED,
        };
        RpcError::new(code, words(reason))
    }
}

/// Core's words where it has the same rule, and otherwise our own.
pub(super) fn words(reason: Reason) -> Cow<'static, str> {
    Cow::Borrowed(match reason {
        Reason::Malformed => "TX decode failed. Make sure the tx has at least one input.",
        Reason::MissingOrSpent => "bad-txns-inputs-missingorspent",
        Reason::TooLarge => "tx-size",
        Reason::AmbiguousSize => "tx-size-small",
        Reason::NoInputs => "bad-txns-vin-empty",
        Reason::NoOutputs => "bad-txns-vout-empty",
        Reason::AmountRange => "bad-txns-vout-toolarge",
        Reason::DuplicateInput => "bad-txns-inputs-duplicate",
        Reason::Coinbase => "coinbase",
        Reason::Overspend => "bad-txns-in-belowout",
        Reason::Immature => "bad-txns-premature-spend-of-coinbase",
        Reason::LockTime => "non-final",
        Reason::SequenceLock => "non-BIP68-final",
        Reason::TooManySigops => "bad-txns-too-many-sigops",
        Reason::Script => "mempool-script-verify-flag-failed",
        Reason::FreeQuota => "min relay fee not met",
        other => return format!("{other}, {}", other.meaning()).into(),
    })
}
