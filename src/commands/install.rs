//! Installing a release, or reverting one, between two runs of a node.
//!
//! The node has replaced itself with this, under the same process id and still in the old
//! program. So whatever the release turns out to be, something sound is there to take it back.
//! It ends by replacing itself with the node again.

use std::ffi::OsString;
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use coopmint_backbone::agents::Installation;
use coopmint_engine::agents::Outcome;
use coopmint_protocol::HttpClient;
use rustix::process::{Pid, Signal, kill_process};

use crate::data_dir::DataDir;

/// The program that is running, even if its file has been replaced.
pub(super) const THIS_PROGRAM: &str = "/proc/self/exe";
/// Set for the run of a release that is on trial.
pub(super) const ON_TRIAL: &str = "COOPMINT_ON_TRIAL";
/// How long a release has to open the ledger and catch up, and then to stop.
const TRIAL_TIME: Duration = Duration::from_secs(10 * 60);
/// How long it must then stay in good health.
const STEADY: Duration = Duration::from_secs(2);
const POLL: Duration = Duration::from_millis(100);

#[derive(clap::Args)]
pub(super) struct Args {
    installation: String,
    command: String,
    program: PathBuf,
    #[arg(last = true)]
    node_arguments: Vec<OsString>,
}

/// Replaces a node that has stopped with [`run`]. It returns only if that fails.
pub(super) fn take_over(
    installation: &Installation,
    command: &str,
    program: PathBuf,
) -> Result<()> {
    let mut install = Command::new(THIS_PROGRAM);
    install
        .arg0("coopmint")
        .arg("install")
        .args([&serde_json::to_string(installation)?, command])
        .arg(program);
    Err(install.arg("--").args(std::env::args_os().skip(1)).exec())
        .context("cannot start the installation")
}

pub(super) fn run(args: &Args) -> Result<()> {
    let installation: Installation = serde_json::from_str(&args.installation)?;
    let (version, obey) = (&installation.version, |action| args.obey(&installation, action));
    let done = match installation.is_revert {
        true => obey("revert").map(|()| Outcome::Reverted),
        false => {
            obey("install").and_then(|()| args.trial(&installation)).map(|()| Outcome::Installed)
        }
    };
    let outcome = done.unwrap_or_else(|error| {
        tracing::error!("release {version} has failed: {error:#}");
        if !installation.is_revert {
            obey("revert").unwrap_or_else(|error| {
                tracing::error!("cannot revert release {version}: {error:#}")
            });
        }
        Outcome::Failed
    });
    installation.conclude(outcome).context("cannot note the installation's outcome")?;
    // After a failure this is the one program that is known to work, whatever is on disk.
    let mut node = Command::new(if outcome == Outcome::Failed {
        THIS_PROGRAM.as_ref()
    } else {
        args.program.as_path()
    });
    let failure = node.arg0(&args.program).args(&args.node_arguments).exec();
    Err(failure).with_context(|| format!("cannot start {}", args.program.display()))
}

impl Args {
    /// Runs the operator's own command. All that the network has chosen reaches it as variables.
    fn obey(&self, installation: &Installation, action: &str) -> Result<()> {
        tracing::info!("running the install command, to {action} release {}", installation.version);
        let mut shell = Command::new("sh");
        shell
            .args(["-c", &self.command])
            .env("COOPMINT_ACTION", action)
            .env("COOPMINT_PROGRAM", &self.program);
        shell
            .env("COOPMINT_VERSION", &installation.version)
            .env("COOPMINT_FILES", installation.files());
        let status = shell.status().context("cannot run the install command")?;
        ensure!(status.success(), "the install command has failed ({status})");
        Ok(())
    }

    /// Runs the release as a child until it has been a sound super peer for a while, and stops it.
    fn trial(&self, installation: &Installation) -> Result<()> {
        let started =
            Command::new(&self.program).args(&self.node_arguments).env(ON_TRIAL, "1").spawn();
        let mut child =
            started.with_context(|| format!("cannot start {}", self.program.display()))?;
        let tried =
            watch(&mut child, DataDir::at(installation.data_dir())).and_then(|()| stop(&mut child));
        let _it_may_have_exited = child.kill().and(child.wait());
        tried
    }
}

fn watch(child: &mut Child, dir: DataDir) -> Result<()> {
    // On a thread of its own, since a release may take a request and never answer it.
    let (pid, (sign, signs)) = (child.id(), std::sync::mpsc::channel());
    std::thread::spawn(move || {
        while sign.send(is_well(&dir, pid)).is_ok() {
            std::thread::sleep(POLL);
        }
    });
    let (start, mut since) = (Instant::now(), Instant::now());
    while since.elapsed() < STEADY {
        if let Some(status) = child.try_wait()? {
            bail!("it has exited ({status})");
        }
        ensure!(
            start.elapsed() < TRIAL_TIME,
            "it has not joined the backbone within {TRIAL_TIME:?}"
        );
        if signs.recv_timeout(STEADY) != Ok(true) {
            since = Instant::now();
        }
    }
    Ok(())
}

fn is_well(dir: &DataDir, pid: u32) -> bool {
    let running = dir.running().ok().filter(|running| running.pid == pid);
    let status =
        running.and_then(|running| HttpClient::new(running.rpc_listen).get("/api/status").ok());
    status.is_some_and(|status| {
        status["stalled"].is_null() && (status["voting"] == true || status["role"] == "relay")
    })
}

fn stop(child: &mut Child) -> Result<()> {
    kill_process(Pid::from_child(child), Signal::TERM)?;
    let start = Instant::now();
    loop {
        match child.try_wait()? {
            Some(status) if status.success() => return Ok(()),
            Some(status) => bail!("it has not stopped cleanly ({status})"),
            None => ensure!(start.elapsed() < TRIAL_TIME, "it does not stop"),
        }
        std::thread::sleep(POLL);
    }
}
