//! Bitcoin Core on regtest, as an oracle and as a yardstick. It reaches no other host.

use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::process::Command;

use anyhow::{Context, Result, ensure};
use coopmint_protocol::HttpClient;
use serde_json::json;

use super::child::Child;
use super::devnet::free_address;

const FLAGS: [&str; 13] = [
    "-regtest",
    "-listen=0",
    "-dnsseed=0",
    "-fixedseeds=0",
    "-natpmp=0",
    "-discover=0",
    "-listenonion=0",
    "-rpcbind=127.0.0.1",
    "-rpcallowip=127.0.0.1",
    "-nodebuglogfile",
    "-persistmempool=0",
    // Regtest turns these self-checks on. They are quadratic, and would falsify any timing.
    "-checkmempool=0",
    "-checkblockindex=0",
];

/// A running `bitcoind`. It is killed when dropped, and when this process dies.
#[derive(Debug)]
pub struct Bitcoind {
    child: Child,
    rpc_listen: SocketAddr,
    http: HttpClient,
}

impl Bitcoind {
    /// Runs `binary` on `data_dir` and waits until it answers calls.
    pub fn spawn(
        binary: impl AsRef<Path>,
        data_dir: impl AsRef<Path>,
        flags: &[&str],
    ) -> Result<Bitcoind> {
        let data_dir = data_dir.as_ref();
        fs::create_dir_all(data_dir)
            .with_context(|| format!("cannot create {}", data_dir.display()))?;
        let rpc = free_address()?;
        let mut command = Command::new(binary.as_ref());
        command.args(FLAGS).arg(format!("-rpcport={}", rpc.port()));
        command.arg(format!("-datadir={}", data_dir.display())).args(flags);
        let mut child = Child::spawn(command)?;
        let cookie = data_dir.join("regtest/.cookie");
        let http = child.wait_until_ready(|| {
            let http = HttpClient::new(rpc).with_cookie(&cookie).ok()?;
            http.call("getblockcount", json!([])).is_ok().then_some(http)
        })?;
        Ok(Bitcoind { child, rpc_listen: rpc, http })
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.child.pid()
    }

    /// Where it serves JSON-RPC.
    pub fn rpc_listen(&self) -> SocketAddr {
        self.rpc_listen
    }

    /// A client of its JSON-RPC, with its cookie.
    pub fn http(&self) -> &HttpClient {
        &self.http
    }

    /// Submits every block that `source` has beyond this node's tip. A refusal is an error.
    pub fn follow(&self, source: &HttpClient) -> Result<()> {
        let height = |http: &HttpClient| -> Result<u32> {
            Ok(serde_json::from_value(http.call("getblockcount", json!([]))?)?)
        };
        for height in height(&self.http)? + 1..=height(source)? {
            let hash = source.call("getblockhash", json!([height]))?;
            let block = source.call("getblock", json!([hash, 0]))?;
            let verdict = self.http.call("submitblock", json!([block]))?;
            ensure!(verdict.is_null(), "bitcoind refuses block {height}: {verdict}");
        }
        Ok(())
    }

    /// Sends SIGTERM and waits. Anything but a clean exit is an error.
    pub fn stop(&mut self) -> Result<()> {
        self.child.stop()
    }
}
