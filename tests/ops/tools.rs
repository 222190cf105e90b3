//! The outside programs that judge these tests, and plain requests. `scripts/test` installs them.

use std::io::Write;
use std::net::SocketAddr;
use std::path::Path;
use std::process::{Command, Stdio};

use coopmint_devnet::{Host, Layout};

use crate::rig::Network;

/// A name that would do harm in a page, a log or a label, if it were ever more than text.
pub(crate) const ODD_NAME: &str = "<img src=x onerror=\"alert(1)\"><b>\\n</b>&amp;\n} 1";

pub(crate) fn root() -> &'static Path {
    Path::new(env!("CARGO_MANIFEST_DIR"))
}

/// A running network, of which the host at `odd` has the [`ODD_NAME`].
pub(crate) fn network(layout: &Layout, odd: usize) -> Network {
    let mut network = Network::plan(layout);
    network.hosts_mut()[odd].flags.extend(["--name".into(), ODD_NAME.into()]);
    network.start().unwrap();
    network
}

pub(crate) fn url(host: &Host) -> String {
    format!("http://{}/", host.rpc_listen)
}

pub(crate) fn command(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments).current_dir(root()).stdin(Stdio::piped()).stdout(Stdio::piped());
    command
}

/// Runs a program on `input`, and requires that it succeeds.
#[track_caller]
pub(crate) fn check(program: &str, arguments: &[&str], input: &str) {
    let child = command(program, arguments).stderr(Stdio::piped()).spawn();
    let mut child = child.unwrap_or_else(|error| panic!("{program}: {error}; run scripts/test"));
    let _its_status_tells = child.stdin.take().unwrap().write_all(input.as_bytes());
    let output = child.wait_with_output().unwrap();
    let said = [output.stdout, output.stderr].concat();
    assert!(
        output.status.success(),
        "{program} {arguments:?}:\n{}",
        String::from_utf8_lossy(&said)
    );
}

pub(crate) fn request(node: SocketAddr, path: &str) -> ureq::http::Response<ureq::Body> {
    let config = ureq::get(format!("http://{node}{path}")).config();
    config.http_status_as_error(false).proxy(None).build().call().unwrap()
}

/// The status and the text of an answer.
pub(crate) fn get(node: SocketAddr, path: &str) -> (u16, String) {
    let mut response = request(node, path);
    (response.status().as_u16(), response.body_mut().read_to_string().unwrap())
}
