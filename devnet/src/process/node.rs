//! A Coopmint node as a separate process, on loopback ports that the kernel picks.

use std::ffi::{OsStr, OsString};
use std::fs;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::{Command, ExitStatus};

use anyhow::{Context, Result};
use coopmint_protocol::{Client, HttpClient};
use rustix::process::{Pid, Signal, WaitId, WaitIdOptions, waitid};
use serde::Deserialize;

use super::child::Child;

/// Each is passed unless the caller passes the same flag.
const DEFAULT_FLAGS: [(&str, &str); 4] = [
    ("--chain", "regtest"),
    ("--listen", "127.0.0.1:0"),
    ("--rpc-listen", "127.0.0.1:0"),
    ("--block-interval", "manual"),
];

/// What a node writes to `node.json` once it is ready.
#[derive(Debug, Deserialize)]
struct Announcement {
    pid: u32,
    listen: SocketAddr,
    rpc_listen: SocketAddr,
}

/// A running `coopmint run`. It is killed when dropped, and when this process dies.
#[derive(Debug)]
pub struct NodeProcess {
    child: Child,
    announcement: Announcement,
    http: HttpClient,
    data_dir: PathBuf,
}

impl NodeProcess {
    /// Runs `binary` on `data_dir` and waits until it is ready. If it exits instead, the error
    /// holds what it printed.
    ///
    /// Unless `flags` says otherwise, the chain is regtest and blocks are sealed only on request.
    pub fn spawn(
        binary: impl AsRef<Path>,
        data_dir: impl AsRef<Path>,
        flags: &[&str],
    ) -> Result<NodeProcess> {
        NodeProcess::spawn_with(Command::new(binary.as_ref()), data_dir, flags)
    }

    /// The same from a prepared command, which may set the environment or be a wrapper that
    /// ends by executing the binary.
    pub fn spawn_with(
        mut command: Command,
        data_dir: impl AsRef<Path>,
        flags: &[&str],
    ) -> Result<NodeProcess> {
        let data_dir = data_dir.as_ref().to_owned();
        command.args(arguments(&data_dir, flags));
        NodeProcess::once_ready(Child::spawn(command)?, data_dir)
    }

    pub(super) fn once_ready(mut child: Child, data_dir: PathBuf) -> Result<NodeProcess> {
        let (pid, path) = (child.pid(), data_dir.join("node.json"));
        let announcement = child.wait_until_ready(|| {
            let announcement: Announcement = serde_json::from_slice(&fs::read(&path).ok()?).ok()?;
            // A killed node leaves its file behind.
            (announcement.pid == pid).then_some(announcement)
        })?;
        let http =
            HttpClient::new(announcement.rpc_listen).with_cookie(data_dir.join(".cookie"))?;
        Ok(NodeProcess { child, announcement, http, data_dir })
    }

    /// Its process id.
    pub fn pid(&self) -> u32 {
        self.announcement.pid
    }

    /// Where it serves the native protocol.
    pub fn listen(&self) -> SocketAddr {
        self.announcement.listen
    }

    /// Where it serves JSON-RPC and the HTTP API.
    pub fn rpc_listen(&self) -> SocketAddr {
        self.announcement.rpc_listen
    }

    /// Its data folder.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// A client of its JSON-RPC and HTTP API, with its cookie.
    pub fn http(&self) -> &HttpClient {
        &self.http
    }

    /// A new connection, which trusts the key that the node names.
    pub fn client(&self) -> Result<Client> {
        let listen = self.listen();
        Client::connect(listen, None).with_context(|| format!("cannot connect to {listen}"))
    }

    /// What it has logged, up to the last mebibyte.
    pub fn stderr(&self) -> String {
        self.child.output()
    }

    /// Freezes it with SIGSTOP, and waits until every thread has stopped.
    pub fn pause(&mut self) -> Result<()> {
        self.child.signal(Signal::STOP)?;
        let pid = Pid::from_raw(self.pid().cast_signed()).context("it has no pid")?;
        let stopped = WaitIdOptions::STOPPED | WaitIdOptions::EXITED | WaitIdOptions::NOWAIT;
        Ok(waitid(WaitId::Pid(pid), stopped).map(drop)?)
    }

    /// Thaws it with SIGCONT.
    pub fn resume(&mut self) -> Result<()> {
        self.child.signal(Signal::CONT)
    }

    /// Sends SIGTERM and waits. Anything but a clean exit is an error.
    pub fn stop(&mut self) -> Result<()> {
        self.child.stop()
    }

    /// Sends SIGKILL and waits. It is an error if the node had exited already.
    pub fn kill(&mut self) -> Result<()> {
        self.child.signal(Signal::KILL)?;
        self.child.wait().map(drop)
    }

    pub(super) fn child(&mut self) -> &mut Child {
        &mut self.child
    }

    /// Waits for it to exit by itself.
    pub fn wait(&mut self) -> Result<ExitStatus> {
        self.child.wait()
    }
}

pub(super) fn arguments(data_dir: &Path, flags: &[&str]) -> Vec<OsString> {
    let given = |name: &str| flags.iter().any(|flag| flag.split('=').next() == Some(name));
    let defaults = DEFAULT_FLAGS.into_iter().filter(|(name, _)| !given(name));
    let flags = defaults.flat_map(<[&str; 2]>::from).chain(flags.iter().copied());
    let head = [OsStr::new("run"), OsStr::new("--data-dir"), data_dir.as_os_str()];
    head.into_iter().map(OsString::from).chain(flags.map(OsString::from)).collect()
}
