//! A child process that is killed when it is dropped or when its parent dies.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::os::unix::process::CommandExt;
use std::process::{self, Command, ExitStatus, Stdio};
use std::sync::mpsc;
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rustix::process::{Pid, Signal, getpid, getppid};

/// Long enough to replay a ledger of millions of payments, or to flush one.
const PATIENCE: Duration = Duration::from_secs(600);
const POLL_INTERVAL: Duration = Duration::from_millis(5);
const MAX_OUTPUT_LEN: u64 = 1 << 20;

#[derive(Debug)]
pub(super) struct Child {
    name: String,
    process: process::Child,
    output: File,
    /// Dropping this ends the thread that the kernel takes for the child's parent.
    _keeper: mpsc::Sender<()>,
}

impl Child {
    /// Starts `command`, with its output in a nameless file.
    pub(super) fn spawn(command: Command) -> Result<Child> {
        Child::spawn_into(command, tempfile::tempfile().context("cannot create a temporary file")?)
    }

    /// Starts `command`, with its output in a file that can be read and written.
    pub(super) fn spawn_into(mut command: Command, output: File) -> Result<Child> {
        let name = command.get_program().display().to_string();
        command.stdin(Stdio::null()).stdout(output.try_clone()?).stderr(output.try_clone()?);
        // In a group of its own, Ctrl-C does not start it writing into a folder being removed.
        command.process_group(0);
        die_with_parent(&mut command);

        // The death signal comes when the spawning *thread* ends, so one is kept for the purpose.
        let (keeper, released) = mpsc::channel();
        let (report, spawned) = mpsc::channel();
        thread::spawn(move || {
            let _ = report.send(command.spawn());
            let _ = released.recv();
        });
        let process = spawned.recv()?.with_context(|| format!("cannot start {name}"))?;
        Ok(Child { name, process, output, _keeper: keeper })
    }

    pub(super) fn pid(&self) -> u32 {
        self.process.id()
    }

    /// The end of what it has printed.
    pub(super) fn output(&self) -> String {
        let len = self.output.metadata().map_or(0, |metadata| metadata.len());
        let start = len.saturating_sub(MAX_OUTPUT_LEN);
        let mut bytes = vec![0; (len - start) as usize];
        match self.output.read_exact_at(&mut bytes, start) {
            Ok(()) => String::from_utf8_lossy(&bytes).into_owned(),
            Err(error) => format!("(its output cannot be read: {error})"),
        }
    }

    /// Polls until `probe` gives something. If the child exits first, the error quotes it.
    pub(super) fn wait_until_ready<T>(
        &mut self,
        mut probe: impl FnMut() -> Option<T>,
    ) -> Result<T> {
        self.poll("become ready", |child| match child.process.try_wait()? {
            Some(status) => bail!("{} did not start ({status}):\n{}", child.name, child.output()),
            None => Ok(probe()),
        })
    }

    pub(super) fn exit_status(&mut self) -> Option<ExitStatus> {
        self.process.try_wait().ok().flatten()
    }

    pub(super) fn wait(&mut self) -> Result<ExitStatus> {
        self.poll("exit", |child| Ok(child.process.try_wait()?))
    }

    /// Sends a signal, unless the child has exited and its id may be another's.
    pub(super) fn signal(&mut self, signal: Signal) -> Result<()> {
        if let Some(status) = self.process.try_wait()? {
            bail!("{} has exited ({status}):\n{}", self.name, self.output());
        }
        Ok(rustix::process::kill_process(Pid::from_child(&self.process), signal)?)
    }

    /// Sends SIGTERM and requires a clean exit.
    pub(super) fn stop(&mut self) -> Result<()> {
        self.signal(Signal::TERM)?;
        match self.wait()? {
            status if status.success() => Ok(()),
            status => bail!("{} did not stop cleanly ({status}):\n{}", self.name, self.output()),
        }
    }

    fn poll<T>(
        &mut self,
        goal: &str,
        mut step: impl FnMut(&mut Child) -> Result<Option<T>>,
    ) -> Result<T> {
        let deadline = Instant::now() + PATIENCE;
        while Instant::now() < deadline {
            match step(self)? {
                Some(value) => return Ok(value),
                None => thread::sleep(POLL_INTERVAL),
            }
        }
        bail!("{} did not {goal} within {PATIENCE:?}:\n{}", self.name, self.output())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        // An error means that it has exited already.
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

#[allow(unsafe_code)]
fn die_with_parent(command: &mut Command) {
    let parent = getpid();
    let arm = move || {
        rustix::process::set_parent_process_death_signal(Some(Signal::KILL))?;
        // The parent may have died before the signal was armed.
        if getppid() == Some(parent) { Ok(()) } else { Err(io::ErrorKind::Interrupted.into()) }
    };
    // SAFETY: between fork and exec, `arm` makes two system calls. It takes no lock and allocates
    // nothing, so it is async-signal-safe.
    unsafe { command.pre_exec(arm) };
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shell(script: &str) -> Child {
        let mut command = Command::new("sh");
        command.args(["-c", script]);
        Child::spawn(command).unwrap()
    }

    #[test]
    fn a_failed_start_quotes_the_child() {
        let error = shell("echo port in use >&2; exit 3").wait_until_ready(|| None::<()>);
        let error = error.unwrap_err().to_string();
        assert!(error.contains("port in use") && error.contains("status: 3"), "{error}");
    }

    #[test]
    fn a_child_outlives_the_thread_that_started_it() {
        use std::os::unix::process::ExitStatusExt;
        let mut child = thread::spawn(|| shell("exec sleep 600")).join().unwrap();
        child.signal(Signal::TERM).unwrap();
        assert_eq!(child.wait().unwrap().signal(), Some(Signal::TERM.as_raw()));
    }
}
