//! What a call comes to.

use coopmint_relay::body::Parts;

use super::error::RpcError;

/// A method's result as JSON text, or its error.
pub(super) type Outcome = Result<Parts, RpcError>;

pub(super) fn json(value: impl serde::Serialize) -> Outcome {
    Ok(Parts::of(serde_json::to_vec(&value).expect("results have only string keys")))
}
