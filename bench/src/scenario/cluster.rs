//! A benchmark's own backbone, in a folder that goes when it does.

use std::time::Duration;

use anyhow::{Result, anyhow};
use coopmint_devnet::{Audit, Devnet, Layout, Recording, Scratch, Target};

use super::settings::Settings;
use super::site::{self, MAX_BLOCK_WEIGHT};

const LOG_LINES_SHOWN: usize = 20;

pub(super) struct Cluster {
    // Fields drop in order, so the nodes are dead before their folder is removed.
    pub(super) devnet: Devnet,
    _scratch: Scratch,
}

impl Cluster {
    /// Lays out the settings' super peers, and then `relays`. Starts nothing.
    pub(super) fn plan(settings: &Settings, relays: usize) -> Result<Cluster> {
        let (scratch, mut layout) =
            (site::scratch(settings)?, Layout::new(settings.super_peers, relays));
        layout.max_block_weight = MAX_BLOCK_WEIGHT;
        // The mint moves only when a benchmark moves it.
        layout.backbone.term_seconds = u32::MAX;
        layout.flags = [&["--log-level=warn".into()], &settings.node_flags[..]].concat();
        let devnet = Devnet::lay_out(&settings.binary, scratch.path(), &layout)?;
        Ok(Cluster { devnet, _scratch: scratch })
    }

    /// Runs `benchmark`. If it fails, the error has the end of what each node logged.
    pub(super) fn run<T>(mut self, benchmark: impl FnOnce(&mut Self) -> Result<T>) -> Result<T> {
        benchmark(&mut self).map_err(|error| {
            let logs = self.devnet.hosts().iter().filter_map(|host| {
                let log = std::fs::read_to_string(host.log()).ok().filter(|log| !log.is_empty())?;
                let lines: Vec<_> = log.lines().collect();
                let last = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
                Some(format!("\n{} logged:\n{}", host.name, last.join("\n")))
            });
            anyhow!("{error:#}{}", logs.collect::<String>())
        })
    }

    pub(super) fn target(&self, at: usize) -> Result<Target> {
        Target::of(self.devnet.hosts()[at].process()?)
    }

    /// The mint, once every node agrees on it and has all that is final.
    pub(super) fn mint(&self) -> Result<Target> {
        self.target(self.devnet.settle()?)
    }

    /// The CPU time of each node, once all have caught up and gone quiet.
    pub(super) fn settled_cpu(&self) -> Result<Vec<Duration>> {
        self.devnet.settle()?;
        (0..self.devnet.hosts().len()).map(|at| self.target(at)?.settled_cpu()).collect()
    }

    /// Has the mint seal the payments, and looks for them in the blocks of the node at `at`.
    pub(super) fn audit(&self, at: usize, recording: &Recording<'_>) -> Result<Audit> {
        self.mint()?.seal(&[recording])?;
        self.devnet.settle()?;
        self.target(at)?.audit(&[recording])
    }
}
