//! What every route takes and gives: its parameters, its page of a long list, and its failure.

use std::ops::Range;
use std::str::FromStr;
use std::sync::Arc;

use axum::Json;
use axum::extract::rejection::QueryRejection;
use axum::extract::{Query, State};
use axum::http::StatusCode;
use axum::response::{IntoResponse, Response};
use coopmint_engine::Error;
use coopmint_protocol::LogIndex;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Node;

const DEFAULT_PAGE_LEN: u64 = 100;
const MAX_PAGE_LEN: u64 = 1000;
/// A page ends early once it holds this many bytes of bodies.
pub(super) const MAX_PAGE_BODY_LEN: usize = 512 << 10;

pub(super) type Shared = State<Arc<Node>>;
pub(super) type Params<T> = Result<Query<T>, QueryRejection>;
pub(super) type Answer<T = Value> = Result<Json<T>, Failure>;

/// An error status, with `{"error": cause}`.
pub struct Failure(StatusCode, String);

impl Failure {
    /// The request is malformed.
    pub fn bad_request(cause: impl ToString) -> Failure {
        Failure(StatusCode::BAD_REQUEST, cause.to_string())
    }

    /// There is no such thing.
    pub fn not_found(cause: impl ToString) -> Failure {
        Failure(StatusCode::NOT_FOUND, cause.to_string())
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Failure {
        let status = match error {
            Error::NoEntry(_) => StatusCode::NOT_FOUND,
            Error::Pruned(_) | Error::BeforeFork(_) => StatusCode::GONE,
            Error::Reindexing | Error::Stopped | Error::SetAside | Error::NotFinal => {
                StatusCode::SERVICE_UNAVAILABLE
            }
            _ => {
                tracing::error!("cannot answer a request: {error}");
                StatusCode::INTERNAL_SERVER_ERROR
            }
        };
        Failure(status, error.to_string())
    }
}

impl From<QueryRejection> for Failure {
    fn from(rejection: QueryRejection) -> Failure {
        Failure::bad_request(rejection.body_text())
    }
}

impl IntoResponse for Failure {
    fn into_response(self) -> Response {
        (self.0, Json(json!({ "error": self.1 }))).into_response()
    }
}

pub(super) fn parse<T: FromStr>(text: &str, form: &str) -> Result<T, Failure> {
    text.parse().map_err(|_| Failure::bad_request(format!("expected {form}")))
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Page {
    #[serde(default)]
    from: LogIndex,
    limit: Option<u64>,
}

impl Page {
    pub(super) fn range(&self) -> Result<Range<LogIndex>, Failure> {
        match self.limit.unwrap_or(DEFAULT_PAGE_LEN) {
            limit @ 1..=MAX_PAGE_LEN => Ok(self.from..LogIndex(self.from.0.saturating_add(limit))),
            _ => Err(Failure::bad_request(format!("limit must be from 1 to {MAX_PAGE_LEN}"))),
        }
    }
}
