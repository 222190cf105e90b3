//! A node's data folder: its lock, key, chain, cookie and addresses. The engine keeps the rest.

use std::fs::{self, DirBuilder, File, Permissions, TryLockError};
use std::net::SocketAddr;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use coopmint_engine::{Options, has_base, has_ledger, replace_file};
use coopmint_protocol::{Chain, SigningKey, text, wire};
use coopmint_sigverify::Verifier;
use serde::{Deserialize, Serialize};

use crate::values;

pub(crate) const DEFAULT: &str = "coopmint-data";

const LOCK: &str = "lock";
const KEY: &str = "node.key";
const CHAIN: &str = "chain.toml";
const COOKIE: &str = ".cookie";
const RUNNING: &str = "node.json";
const BACKUP_MARK: &str = "backup.txt";
const FORMAT: i64 = 1;
const MAX_SMALL_FILE_LEN: usize = 64 << 10;
const OWNER_ONLY: u32 = 0o600;

/// Where a running node listens. Written once it is ready, and removed when it stops.
#[derive(Serialize, Deserialize)]
pub(crate) struct Running {
    pub(crate) pid: u32,
    pub(crate) listen: SocketAddr,
    pub(crate) rpc_listen: SocketAddr,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(crate) p2p_listen: Option<SocketAddr>,
}

/// A data folder, which may be in use by a node.
#[derive(Clone)]
pub(crate) struct DataDir(PathBuf);

/// Keeps other nodes out of the folder until it is dropped, or the process dies.
pub(crate) struct Lock(#[expect(dead_code, reason = "held for its lock")] File);

impl DataDir {
    pub(crate) fn at(path: &Path) -> DataDir {
        DataDir(path.into())
    }

    pub(crate) fn path(&self) -> &Path {
        &self.0
    }

    /// How the ledger here is stored and checked, by default.
    pub(crate) fn storage(&self, verifier: Verifier) -> Options {
        Options::new(&self.0, verifier)
    }

    /// Makes the folder if need be, and locks it.
    pub(crate) fn lock(&self) -> Result<Lock> {
        let dir = self.0.display();
        let open = || {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.0)?;
            // A crash must not take the folder's own name with it.
            File::open(self.0.join(".."))?.sync_all()?;
            File::options().append(true).create(true).open(self.0.join(LOCK))
        };
        let file = open().with_context(|| format!("cannot use {dir} as a data folder"))?;
        match file.try_lock() {
            Ok(()) => Ok(Lock(file)),
            Err(TryLockError::WouldBlock) => bail!("{dir} is locked: another node is using it"),
            Err(TryLockError::Error(error)) => bail!("cannot lock {dir}: {error}"),
        }
    }

    /// The node's key, which is made first if the folder is new.
    pub(crate) fn key_or_new(&self) -> Result<SigningKey> {
        if !self.0.join(KEY).exists() && !has_ledger(&self.0) {
            let _making = self.lock()?;
            self.keep_key(&SigningKey::generate())?;
        }
        self.key()
    }

    pub(crate) fn key(&self) -> Result<SigningKey> {
        let path = self.0.join(KEY);
        let text = text::read_file(&path, MAX_SMALL_FILE_LEN)?;
        let key =
            parse_key(&text).with_context(|| format!("in the key file {}", path.display()))?;
        if fs::metadata(&path)?.permissions().mode() & 0o077 != 0 {
            tracing::warn!("others could read {}; it is now private", path.display());
            fs::set_permissions(&path, Permissions::from_mode(OWNER_ONLY))
                .with_context(|| format!("cannot make {} private", path.display()))?;
        }
        Ok(key)
    }

    pub(crate) fn keep_key(&self, key: &SigningKey) -> Result<()> {
        self.write(KEY, &format!("format = {FORMAT}\nsecret = \"{}\"\n", key.reveal()))
    }

    /// The chain that the folder's ledger or fork's base belongs to, if it has either yet.
    pub(crate) fn chain(&self) -> Result<Option<Chain>> {
        let path = self.0.join(CHAIN);
        let in_use = path.exists() && (has_ledger(&self.0) || has_base(&self.0));
        in_use.then(|| values::chain(&path)).transpose()
    }

    /// The chain of a folder that must hold a ledger.
    pub(crate) fn ledger_chain(&self) -> Result<Chain> {
        self.chain()?.with_context(|| format!("{} is not a data folder", self.0.display()))
    }

    pub(crate) fn keep_chain(&self, chain: &Chain) -> Result<()> {
        self.write(CHAIN, &chain.to_toml())
    }

    /// Writes a fresh cookie, in Bitcoin Core's form, and returns it.
    pub(crate) fn new_cookie(&self) -> Result<String> {
        let cookie = format!("__cookie__:{}", const_hex::encode(rand::random::<[u8; 32]>()));
        self.write(COOKIE, &cookie).map(|()| cookie)
    }

    pub(crate) fn cookie_path(&self) -> PathBuf {
        self.0.join(COOKIE)
    }

    pub(crate) fn running(&self) -> Result<Running> {
        let text = text::read_file(&self.0.join(RUNNING), MAX_SMALL_FILE_LEN);
        let text =
            text.ok().with_context(|| format!("no node is running in {}", self.0.display()))?;
        serde_json::from_str(&text).with_context(|| format!("in {RUNNING}"))
    }

    pub(crate) fn announce(&self, running: &Running) -> Result<()> {
        let mut fields = serde_json::to_value(running)?;
        fields["format"] = FORMAT.into();
        self.write(RUNNING, &format!("{fields:#}\n"))
    }

    /// Removes what means something only while a node runs.
    pub(crate) fn withdraw(&self) {
        for name in [RUNNING, COOKIE] {
            let _it_may_not_be_there = fs::remove_file(self.0.join(name));
        }
    }

    pub(crate) fn is_backup(&self) -> bool {
        self.0.join(BACKUP_MARK).exists()
    }

    pub(crate) fn mark_as_backup(&self) -> Result<()> {
        let text = "This folder is a backup. Its mint may have signed later entries,\n\
                    so it starts only with `coopmint run --new-epoch N`.\n";
        self.write(BACKUP_MARK, text)
    }

    pub(crate) fn clear_backup_mark(&self) -> Result<()> {
        let path = self.0.join(BACKUP_MARK);
        fs::remove_file(&path).with_context(|| format!("cannot remove {}", path.display()))
    }

    fn write(&self, name: &str, contents: &str) -> Result<()> {
        let path = self.0.join(name);
        replace_file(&path, contents.as_bytes())
            .with_context(|| format!("cannot write {}", path.display()))
    }
}

/// Our own file, or the bare hex digits. No error repeats the text, which is secret.
fn parse_key(text: &str) -> Result<SigningKey> {
    if !text.contains('=') {
        return Ok(text.parse()?);
    }
    let table = text.parse::<toml::Table>().ok().context("it is not TOML")?;
    let format =
        table.get("format").and_then(toml::Value::as_integer).context("it has no format")?;
    wire::check_version(format.unsigned_abs())?;
    Ok(table.get("secret").and_then(toml::Value::as_str).context("it has no secret")?.parse()?)
}
