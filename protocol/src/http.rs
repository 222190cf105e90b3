//! A blocking client of a node's JSON-RPC and HTTP API.
//!
//! It speaks only to the address that it was given: it follows no redirect and
//! takes no proxy from the environment, so the cookie goes nowhere else.

use std::io::{self, Read};
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fmt, fs};

use base64::Engine as _;
use serde::Deserialize;
use serde_json::{Value, json};
use ureq::http::{Response, StatusCode};
use ureq::{Agent, Body};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(10);
/// Long enough for a node to write a snapshot, or to work through the largest batch.
const ANSWER_TIMEOUT: Duration = Duration::from_secs(600);
/// The most that is held in memory. [`HttpClient::stream`] has no limit.
const MAX_ANSWER_LEN: u64 = 1 << 30;
const MAX_QUOTED_CHARS: usize = 300;

/// Why a request has no result.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum HttpError {
    /// The node refused the call.
    #[error("{message} (code {code})")]
    Rpc {
        /// Bitcoin Core's code for the cause.
        code: i64,
        /// The node's words.
        message: String,
    },
    /// The node wants a cookie, or another one.
    #[error("the node refused the cookie; it writes a new one each time it starts")]
    Unauthorized,
    /// The node answered with an HTTP error.
    #[error("the node answered with status {status}: {}", message.escape_debug())]
    Status {
        /// The HTTP status code.
        status: u16,
        /// The start of the node's words.
        message: String,
    },
    /// The connection failed.
    #[error("no answer from {node}: {cause}")]
    Connection {
        /// Where the request went.
        node: SocketAddr,
        /// What happened.
        cause: io::Error,
    },
    /// The answer is not what was asked for.
    #[error("the node's answer is malformed: {0}")]
    Malformed(String),
    /// The cookie file cannot be read.
    #[error("cannot read the cookie file {}: {cause}", path.display())]
    Cookie {
        /// The file.
        path: PathBuf,
        /// What happened.
        cause: io::Error,
    },
}

/// A client of a node's `--rpc-listen` address. Its calls also suit Bitcoin Core.
#[derive(Clone)]
pub struct HttpClient {
    agent: Agent,
    node: SocketAddr,
    authorization: Option<String>,
}

impl HttpClient {
    /// A client without credentials, which is enough for the read-only API.
    pub fn new(node: SocketAddr) -> HttpClient {
        let config = Agent::config_builder()
            .proxy(None)
            .max_redirects(0)
            .http_status_as_error(false)
            .timeout_connect(Some(CONNECT_TIMEOUT))
            .timeout_recv_response(Some(ANSWER_TIMEOUT))
            .build();
        HttpClient { agent: config.into(), node, authorization: None }
    }

    /// Adds the credentials in a node's `.cookie` file, which JSON-RPC needs.
    pub fn with_cookie(self, path: impl AsRef<Path>) -> Result<HttpClient, HttpError> {
        let path = path.as_ref();
        let cookie = fs::read_to_string(path)
            .map_err(|cause| HttpError::Cookie { path: path.into(), cause })?;
        let encoded = base64::engine::general_purpose::STANDARD.encode(cookie.trim());
        Ok(HttpClient { authorization: Some(format!("Basic {encoded}")), ..self })
    }

    /// Makes one JSON-RPC call.
    pub fn call(&self, method: &str, params: Value) -> Result<Value, HttpError> {
        self.post::<Reply>(&request(0, method, params))?.into_result()
    }

    /// Makes many calls in one request. There is one result for each, in order.
    pub fn batch<'a>(
        &self,
        calls: impl IntoIterator<Item = (&'a str, Value)>,
    ) -> Result<Vec<Result<Value, HttpError>>, HttpError> {
        let numbered = calls.into_iter().zip(0..);
        let calls: Vec<_> =
            numbered.map(|((name, params), id)| request(id, name, params)).collect();
        let count = calls.len() as u64;
        if count == 0 {
            return Ok(Vec::new());
        }
        let mut replies: Vec<Reply> = self.post(&Value::Array(calls))?;
        replies.sort_by_key(|reply| reply.id);
        if !replies.iter().map(|reply| reply.id).eq((0..count).map(Some)) {
            return Err(HttpError::Malformed("a batch's replies do not match its calls".into()));
        }
        Ok(replies.into_iter().map(Reply::into_result).collect())
    }

    /// Fetches JSON from a path such as `/api/status`.
    pub fn get(&self, path: &str) -> Result<Value, HttpError> {
        let body = self.read(self.open(path)?)?;
        serde_json::from_slice(&body).map_err(|error| HttpError::Malformed(error.to_string()))
    }

    /// Fetches a body of any size, such as `/api/block/7`, as it arrives.
    pub fn stream(&self, path: &str) -> Result<impl Read + Send + use<>, HttpError> {
        Ok(self.open(path)?.into_body().into_reader())
    }

    fn open(&self, path: &str) -> Result<Response<Body>, HttpError> {
        let response = self.agent.get(format!("http://{}{path}", self.node)).call();
        match response.map_err(|error| self.failed(error))? {
            response if response.status().is_success() => Ok(response),
            response => Err(refusal(response.status(), &self.read(response)?)),
        }
    }

    fn post<T: for<'de> Deserialize<'de>>(&self, body: &Value) -> Result<T, HttpError> {
        let mut post = self.agent.post(format!("http://{}/", self.node));
        if let Some(authorization) = &self.authorization {
            post = post.header("Authorization", authorization);
        }
        let response = post.content_type("application/json").send(body.to_string());
        let response = response.map_err(|error| self.failed(error))?;
        let (status, body) = (response.status(), self.read(response)?);
        if !status.is_success() {
            return Err(refusal(status, &body));
        }
        // A batch that is refused as a whole gets a single reply.
        serde_json::from_slice(&body)
            .map_err(|error| rpc_error(&body).unwrap_or(HttpError::Malformed(error.to_string())))
    }

    fn read(&self, response: Response<Body>) -> Result<Vec<u8>, HttpError> {
        let body = response.into_body().into_with_config().limit(MAX_ANSWER_LEN);
        body.read_to_vec().map_err(|error| self.failed(error))
    }

    fn failed(&self, error: ureq::Error) -> HttpError {
        HttpError::Connection { node: self.node, cause: error.into_io() }
    }
}

impl fmt::Debug for HttpClient {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "HttpClient({})", self.node)
    }
}

#[derive(Deserialize)]
struct Reply {
    id: Option<u64>,
    #[serde(default)]
    result: Value,
    error: Option<Fault>,
}

#[derive(Deserialize)]
struct Fault {
    code: i64,
    message: String,
}

impl Reply {
    fn into_result(self) -> Result<Value, HttpError> {
        match self.error {
            Some(Fault { code, message }) => Err(HttpError::Rpc { code, message }),
            None => Ok(self.result),
        }
    }
}

fn request(id: u64, method: &str, params: Value) -> Value {
    let mut request = json!({ "jsonrpc": "2.0", "id": id, "method": method });
    request["params"] = params;
    request
}

fn rpc_error(body: &[u8]) -> Option<HttpError> {
    serde_json::from_slice::<Reply>(body).ok()?.into_result().err()
}

/// The most exact error that an unsuccessful response allows.
fn refusal(status: StatusCode, body: &[u8]) -> HttpError {
    if status == StatusCode::UNAUTHORIZED {
        return HttpError::Unauthorized;
    }
    rpc_error(body).unwrap_or_else(|| {
        let json: Value = serde_json::from_slice(body).unwrap_or_default();
        let text = String::from_utf8_lossy(body);
        let words = json["error"].as_str().unwrap_or(text.trim());
        let message = words.chars().take(MAX_QUOTED_CHARS).collect();
        HttpError::Status { status: status.as_u16(), message }
    })
}
