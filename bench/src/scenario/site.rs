//! A benchmark's own node, in a folder that goes when it does.

use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use coopmint_devnet::{NodeProcess, Scratch, Target};
use serde_json::{Value, json};

use super::settings::Settings;
use crate::Memory;

/// The largest that a chain allows, so that no run fills a block.
pub(super) const MAX_BLOCK_WEIGHT: u64 = 1_000_000_000_000;

const MINT: &str = "coopmint";

pub(super) struct Site<'a> {
    settings: &'a Settings,
    pub(super) target: Target,
    // Fields drop in order, so the node is dead before its folder is removed.
    node: NodeProcess,
    pub(super) scratch: Scratch,
}

impl<'a> Site<'a> {
    pub(super) fn start(settings: &'a Settings, flags: &[&str]) -> Result<Site<'a>> {
        let scratch = scratch(settings)?;
        let node = spawn(settings, &scratch.path().join(MINT), flags)?;
        Ok(Site { settings, target: Target::of(&node)?, node, scratch })
    }

    /// Runs `benchmark` on the running node that the settings name, or else on a new one.
    pub(super) fn any<T>(
        settings: &Settings,
        benchmark: impl FnOnce(&Target) -> Result<T>,
    ) -> Result<T> {
        match &settings.running {
            Some((listen, http)) => benchmark(&Target::attach(*listen, http)?),
            None => Site::start(settings, &[])?.run(|site| benchmark(&site.target)),
        }
    }

    /// Runs `benchmark`. If it fails, the error has what the node logged.
    pub(super) fn run<T>(mut self, benchmark: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        benchmark(&mut self).map_err(|error| match self.node.stderr().trim() {
            "" => error,
            log => anyhow::anyhow!("{error:#}\nThe node logged:\n{log}"),
        })
    }

    /// Stops the node and starts it with `flags`. Gives the time from its start until it is ready.
    pub(super) fn restart(&mut self, flags: &[&str]) -> Result<Duration> {
        self.node.stop()?;
        let start = Instant::now();
        self.node = spawn(self.settings, &self.scratch.path().join(MINT), flags)?;
        let elapsed = start.elapsed();
        self.target = Target::of(&self.node)?;
        Ok(elapsed)
    }

    /// Has the node write a snapshot. Gives its size in bytes, and how long it took.
    pub(super) fn snapshot(&self) -> Result<(u64, Duration)> {
        let start = Instant::now();
        let written = self.node.http().call("writesnapshot", json!([]));
        let bytes = written.context("writesnapshot failed")?.get("bytes").and_then(Value::as_u64);
        Ok((bytes.context("writesnapshot gave no size")?, start.elapsed()))
    }

    /// Starts a relay of `upstream`, and waits until it has caught up with the mint.
    pub(super) fn relay(&self, name: &str, upstream: SocketAddr) -> Result<(NodeProcess, Target)> {
        let (upstream, mint) = (upstream.to_string(), self.target.mint().to_string());
        let flags = ["--upstream", &upstream, "--mint-key", &mint];
        let node = spawn(self.settings, &self.scratch.path().join(name), &flags)?;
        let relay = Target::of(&node)?;
        relay.catch_up_with(&self.target)?;
        Ok((node, relay))
    }

    pub(super) fn rpc_listen(&self) -> SocketAddr {
        self.node.rpc_listen()
    }

    pub(super) fn data_dir(&self) -> &Path {
        self.node.data_dir()
    }

    pub(super) fn pid(&self) -> u32 {
        self.node.pid()
    }

    pub(super) fn memory(&self) -> Result<Memory> {
        Memory::of(self.pid())
    }
}

pub(super) fn scratch(settings: &Settings) -> Result<Scratch> {
    let scratch = Scratch::new(settings.dir.as_deref())?;
    if scratch.is_in_memory() {
        eprintln!(
            "warning: {} is in memory, where a sync is free; choose a disk with --dir",
            scratch.path().display()
        );
    }
    Ok(scratch)
}

fn spawn(settings: &Settings, data_dir: &Path, flags: &[&str]) -> Result<NodeProcess> {
    let weight = MAX_BLOCK_WEIGHT.to_string();
    let mut all = vec!["--log-level", "warn"];
    if !flags.contains(&"--max-block-weight") {
        all.extend(["--max-block-weight", &weight]);
    }
    all.extend(settings.node_flags.iter().map(String::as_str).chain(flags.iter().copied()));
    NodeProcess::spawn(&settings.binary, data_dir, &all)
}
