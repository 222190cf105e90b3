//! The Debian package and its sample configuration. Nothing is installed.

use std::fs;
use std::io::{self, Write};
use std::process::Command;

use coopmint_devnet::NodeProcess;
use tempfile::tempdir;

const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");
const SAMPLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/coopmint.toml");

#[track_caller]
fn output_of(command: &mut Command) -> String {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{command:?}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

#[test]
fn the_demo_runs_from_the_package_outside_the_checkout() {
    if Command::new("dpkg-shlibdeps").arg("--version").output().is_err() {
        // Past the test harness's capture.
        return io::stderr().write_all(b"skipped: dpkg-dev is not installed\n").unwrap();
    }
    let out = tempdir().unwrap();
    let mut build = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-deb"));
    build.arg(BINARY).env("OUT_DIR", out.path()).env("DPKG_DEB_COMPRESSOR_TYPE", "none");
    let package = output_of(&mut build);
    let mut check = Command::new(concat!(env!("CARGO_MANIFEST_DIR"), "/packaging/check-deb"));
    let demo = output_of(check.arg(package.trim()));
    assert!(demo.contains("Alice"), "{demo}");
}

#[test]
fn the_sample_configuration_runs_a_node() {
    let dir = tempdir().unwrap();
    let flags = ["--config", SAMPLE, "--no-pin", "--cores=1"];
    let mut node = NodeProcess::spawn(BINARY, dir.path(), &flags).unwrap();
    assert_eq!(node.http().get("/api/status").unwrap()["role"], "mint");
    node.stop().unwrap();
}

#[test]
fn every_example_in_it_is_a_flag_with_a_good_value() {
    let (dir, sample) = (tempdir().unwrap(), fs::read_to_string(SAMPLE).unwrap());
    // The chain file is read after the settings, and before any socket is opened.
    let complaint = |settings: &str| {
        fs::write(dir.path().join("all.toml"), settings).unwrap();
        let arguments = ["run", "--config=all.toml", "--data-dir=data", "--chain=absent.toml"];
        let output = Command::new(BINARY).current_dir(&dir).args(arguments).output().unwrap();
        String::from_utf8(output.stderr).unwrap()
    };
    let uncomment = |line: &str| {
        let example = line.strip_prefix('#').filter(|rest| rest.starts_with(char::is_alphabetic));
        format!("{}\n", example.unwrap_or(line))
    };
    let all: String = sample.lines().map(uncomment).collect();
    assert_ne!(all, sample);
    let said = complaint(&all);
    assert!(said.contains("absent.toml"), "{said}");
    let said = complaint(&format!("{all}no-such-flag = 1"));
    assert!(said.contains("unknown setting"), "{said}");
}
