//! The HTTP listener: the read-only API under `/api`, the dashboard, the routes for monitors, and
//! those that its caller adds.

mod activity;
mod api;
pub(crate) mod auxpow;
mod dashboard;
mod events;
mod metering;
mod metrics;
mod request;
mod status;

use std::io;
use std::net::{SocketAddr, TcpListener};
use std::sync::Arc;

use axum::Router;
use axum::routing::get;
use coopmint_protocol::frame::Cause;
use hyper::server::conn::http1;
use hyper_util::rt::{TokioIo, TokioTimer};
use hyper_util::service::TowerToHyperService;
use tokio::net::TcpStream;
use tokio::task::JoinSet;

use crate::listener::{self, Listener, Refusal};
use crate::meters::{ListenerKind, Metered, Purpose};
use crate::node::GRACE;
use crate::{ListenError, Node};
pub use request::Failure;

const MAX_HEAD_LEN: usize = 64 << 10;

/// A bound HTTP listener.
pub struct HttpServer {
    node: Arc<Node>,
    socket: TcpListener,
}

impl HttpServer {
    /// Listens on `address`.
    pub fn bind(node: &Arc<Node>, address: SocketAddr) -> Result<HttpServer, ListenError> {
        Ok(HttpServer { node: node.clone(), socket: listener::listen(address, 1)?.remove(0) })
    }

    /// The address listened on.
    pub fn address(&self) -> io::Result<SocketAddr> {
        self.socket.local_addr()
    }

    /// Serves until the node stops. The routes in `more` are metered like its own.
    pub async fn run(self, more: Router) -> io::Result<()> {
        let HttpServer { node, socket } = self;
        let socket = tokio::net::TcpListener::from_std(socket)?;
        let listener =
            Listener::new(ListenerKind::Http, &node.limits, node.limits.http_connections);
        let routes = Router::new()
            .route("/metrics", get(metrics::metrics))
            .route("/health", get(status::health))
            .route("/ready", get(status::ready))
            .with_state(node.clone())
            .merge(more)
            .merge(dashboard::routes(node.clone()))
            .nest("/api", api::routes(node.clone()))
            .layer(axum::middleware::from_fn(metering::meter));
        let mut connections = JoinSet::new();
        loop {
            tokio::select! {
                () = node.stopping() => break,
                (stream, peer) = listener::accept(&socket) => match listener.enter(&stream, peer.ip()) {
                    Ok(permit) => {
                        let serving = serve(node.clone(), stream, routes.clone());
                        let node = node.clone();
                        connections.spawn(async move { node.metered(permit, peer.ip(), serving).await });
                    }
                    Err(refusal) => listener::turn_away(&stream, refusal_page(&refusal).as_bytes()),
                },
                Some(_) = connections.join_next() => {}
            }
        }
        drop(socket);
        let _the_rest_are_dropped = tokio::time::timeout(GRACE, connections.join_all()).await;
        Ok(())
    }
}

async fn serve(node: Arc<Node>, stream: TcpStream, routes: Router) {
    crate::budget::pace().await;
    let stream = Metered(stream, Purpose::Http);
    let connection = http1::Builder::new()
        .timer(TokioTimer::new())
        .header_read_timeout(node.limits.idle)
        .max_buf_size(MAX_HEAD_LEN)
        // Pieces are queued as they are, so that each is counted until it has been sent.
        .writev(true)
        .title_case_headers(true)
        .half_close(true)
        .serve_connection(TokioIo::new(stream), TowerToHyperService::new(routes));
    let mut connection = std::pin::pin!(connection);
    let _the_clients_own_affair = tokio::select! {
        ended = &mut connection => ended,
        () = node.stopping() => {
            connection.as_mut().graceful_shutdown();
            connection.await
        }
    };
}

fn refusal_page(refusal: &Refusal) -> String {
    let status = match refusal.cause {
        Cause::NOT_ALLOWED => "403 Forbidden",
        _ => "503 Service Unavailable",
    };
    let (text, len) = (&refusal.message, refusal.message.len());
    format!("HTTP/1.1 {status}\r\nConnection: close\r\nContent-Length: {len}\r\n\r\n{text}")
}
