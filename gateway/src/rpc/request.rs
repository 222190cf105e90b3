//! One call's envelope, in JSON-RPC 1.0 or 2.0, as Bitcoin Core reads and answers it.

use axum::http::StatusCode;
use coopmint_relay::body::Parts;
use serde::{Deserialize, Deserializer};
use serde_json::Value;
use serde_json::value::RawValue;

use super::outcome::Outcome;
use super::{Code, RpcError};

#[derive(Deserialize)]
struct Fields<'a> {
    #[serde(borrow, default, deserialize_with = "even_if_null")]
    id: Option<&'a RawValue>,
    #[serde(default)]
    jsonrpc: Value,
    #[serde(default)]
    method: Value,
    #[serde(borrow)]
    params: Option<&'a RawValue>,
}

fn even_if_null<'de, D: Deserializer<'de>>(field: D) -> Result<Option<&'de RawValue>, D::Error> {
    Deserialize::deserialize(field).map(Some)
}

pub(super) struct Request<'a> {
    pub(super) method: String,
    /// An array or an object.
    pub(super) params: Option<&'a RawValue>,
}

/// What an answer must echo of its request.
pub(super) struct Envelope<'a> {
    id: Option<&'a RawValue>,
    version_2: bool,
}

impl Default for Envelope<'_> {
    fn default() -> Self {
        Envelope { id: Some(RawValue::NULL), version_2: false }
    }
}

impl<'a> Request<'a> {
    pub(super) fn parse(call: &'a RawValue) -> (Envelope<'a>, Result<Request<'a>, RpcError>) {
        let invalid = |message| Err(RpcError::new(Code::INVALID_REQUEST, message));
        let object = Some(call.get()).filter(|text| text.starts_with('{'));
        let Some(Ok(Fields { id, jsonrpc, method, params })) = object.map(serde_json::from_str)
        else {
            return (Envelope::default(), invalid("Invalid Request object"));
        };
        let envelope = Envelope { id, version_2: jsonrpc == "2.0" };
        let request = match (jsonrpc, method) {
            (Value::String(version), _) if version != "1.0" && version != "2.0" => {
                invalid("JSON-RPC version not supported")
            }
            (version, _) if !version.is_string() && !version.is_null() => {
                invalid("jsonrpc field must be a string")
            }
            (_, Value::Null) => invalid("Missing method"),
            (_, Value::String(method)) => match params {
                Some(params) if !params.get().starts_with(['[', '{']) => {
                    invalid("Params must be an array or object")
                }
                _ => Ok(Request { method, params }),
            },
            _ => invalid("Method must be a string"),
        };
        (envelope, request)
    }
}

impl Envelope<'_> {
    pub(super) fn is_notification(&self) -> bool {
        self.version_2 && self.id.is_none()
    }

    /// The answer to a call that stands alone, with its HTTP status.
    pub(super) fn single(&self, outcome: Outcome) -> (StatusCode, Parts) {
        let status = match outcome.as_ref().map_err(|error| error.code) {
            Err(Code::INVALID_REQUEST) => StatusCode::BAD_REQUEST,
            _ if self.is_notification() => StatusCode::NO_CONTENT,
            _ if self.version_2 => StatusCode::OK,
            Ok(_) => StatusCode::OK,
            Err(Code::METHOD_NOT_FOUND) => StatusCode::NOT_FOUND,
            Err(_) => StatusCode::INTERNAL_SERVER_ERROR,
        };
        let mut answer = Parts::default();
        self.wrap(outcome, &mut answer);
        (status, answer)
    }

    pub(super) fn wrap(&self, outcome: Outcome, out: &mut Parts) {
        out.push(if self.version_2 { r#"{"jsonrpc":"2.0","# } else { "{" });
        match outcome {
            Ok(result) => {
                out.push(r#""result":"#);
                out.append(result);
                out.push(if self.version_2 { "" } else { r#","error":null"# });
            }
            Err(error) => {
                out.push(if self.version_2 { r#""error":"# } else { r#""result":null,"error":"# });
                out.push(serde_json::to_vec(&error).expect("an error is a code and a string"));
            }
        }
        if let Some(id) = self.id {
            out.push(r#","id":"#);
            out.push(id.get());
        }
        out.push("}");
    }
}
