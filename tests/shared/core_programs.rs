//! Bitcoin Core's programs: those in the folder `COOPMINT_BITCOIND_DIR`, or else built for the tests.

use std::env;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::sync::LazyLock;

/// The path of `bitcoind` or `bitcoin-cli`.
pub(crate) fn core_program(name: &str) -> PathBuf {
    static FOLDER: LazyLock<PathBuf> = LazyLock::new(|| {
        let build = || {
            let script = concat!(env!("CARGO_MANIFEST_DIR"), "/scripts/build-bitcoind");
            let built = Command::new(script).stderr(Stdio::inherit()).output().unwrap();
            assert!(built.status.success(), "{script} failed");
            String::from_utf8(built.stdout).unwrap().trim().into()
        };
        env::var_os("COOPMINT_BITCOIND_DIR").map_or_else(build, PathBuf::from)
    });
    FOLDER.join(name)
}
