//! A working folder, and the program run in it.

use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};

use coopmint_devnet::NodeProcess;
use tempfile::TempDir;

pub(crate) const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
/// Where commands look when they are given no `--data-dir`.
pub(crate) const DATA: &str = "coopmint-data";

/// Tests share the machine, and reach no large segment's end.
const TEST_FLAGS: [(&str, &str); 2] = [("--cores", "2"), ("--segment-size", "256KiB")];

/// Says so past the test harness's capture.
pub(crate) fn skipped(why: &str) {
    io::stderr().write_all(format!("skipped: {why}\n").as_bytes()).unwrap();
}

#[track_caller]
pub(crate) fn assert_says(text: &str, words: &str) {
    assert!(text.contains(words), "{words:?} is not in:\n{text}");
}

/// Starts a node by `command`. If it exits instead, the error holds what it printed.
pub(crate) fn launch(command: Command, data: &Path, flags: &str) -> Result<NodeProcess, String> {
    let mut flags: Vec<_> = flags.split_whitespace().chain(["--no-pin"]).collect();
    for (flag, value) in TEST_FLAGS {
        if !flags.contains(&flag) {
            flags.extend([flag, value]);
        }
    }
    NodeProcess::spawn_with(command, data, &flags).map_err(|error| format!("{error:#}"))
}

pub(crate) struct Home(TempDir);

impl Home {
    pub(crate) fn new() -> Home {
        Home(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    pub(crate) fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        fs::write(self.path(name), contents).unwrap();
    }

    pub(crate) fn read(&self, name: &str) -> String {
        fs::read_to_string(self.path(name)).unwrap()
    }

    pub(crate) fn command(&self) -> Command {
        let mut command = Command::new(BINARY);
        command.current_dir(self.0.path()).env_remove("RUST_BACKTRACE");
        command
    }

    pub(crate) fn start_in(&self, data: &str, flags: &str) -> Result<NodeProcess, String> {
        launch(self.command(), &self.path(data), flags)
    }

    #[track_caller]
    pub(crate) fn start(&self, flags: &str) -> NodeProcess {
        self.start_in(DATA, flags).unwrap()
    }

    /// What a node that must not start prints.
    #[track_caller]
    pub(crate) fn refuses_to_start(&self, flags: &str) -> String {
        let words = self.start_in(DATA, flags).unwrap_err();
        assert!(words.contains("exit status"), "it crashed: {words}");
        words
    }

    pub(crate) fn run(&self, arguments: &str, input: &str) -> Output {
        let mut command = self.command();
        command.args(arguments.split_whitespace()).stdin(Stdio::piped());
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
        child.wait_with_output().unwrap()
    }

    /// The output of a command that must succeed.
    #[track_caller]
    pub(crate) fn ok(&self, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.run(arguments, "");
        assert!(status.success(), "{arguments}: {}", String::from_utf8_lossy(&stderr));
        String::from_utf8(stdout).unwrap()
    }

    /// The complaint of a command that must fail, and not by a crash.
    #[track_caller]
    pub(crate) fn fails(&self, arguments: &str) -> String {
        let Output { status, stderr, .. } = self.run(arguments, "");
        let complaint = String::from_utf8(stderr).unwrap();
        assert!(matches!(status.code(), Some(1 | 2)), "{arguments}: {status}: {complaint}");
        complaint
    }

    /// Audits the whole data folder.
    #[track_caller]
    pub(crate) fn verify(&self) {
        assert_says(&self.ok(&format!("verify {DATA}")), "The ledger is valid");
    }
}
