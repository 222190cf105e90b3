//! A super peer's answer to an order of the provisioning agent.
//!
//! Nothing is installed unless the operator has given a command for it, and then only from a
//! private copy of files that hash to the approved manifest. The node then stops, and leaves the
//! rest to the program around it, which outlives a release that does not start.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use bitcoin::hashes::{Hash as _, sha256};
use coopmint_engine::agents::{Agents, Deed, Manifest, Outcome, Phase};
use coopmint_engine::replace_file;
use coopmint_protocol::Hash;
use coopmint_relay::Node;
use serde::{Deserialize, Serialize};
use tokio::sync::watch;

use super::submit::record;

const DIR: &str = "release";
const FILES: &str = "files";
const OUTCOME: &str = "outcome.json";

/// An operator's consent to releases.
#[derive(Clone)]
pub enum Installer {
    /// None is given.
    Declines,
    /// The operator puts each release's files in this folder, under its version.
    From(PathBuf),
    /// This run is a release's trial, and the program around it will report.
    OnTrial,
}

/// What a node has stopped in order to do.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Installation {
    release: Hash,
    /// The release's name.
    pub version: String,
    /// Whether it is to be reverted.
    pub is_revert: bool,
    data_dir: PathBuf,
}

#[derive(Serialize, Deserialize)]
struct Report {
    format: u8,
    release: Hash,
    is_revert: bool,
    outcome: Outcome,
}

/// Why a release's files are not ready to be installed.
#[derive(Debug, thiserror::Error)]
enum StagingError {
    #[error("{}: {}", .0.display(), .1)]
    Io(PathBuf, io::Error),
    #[error("{} is not the approved file", .0.display())]
    NotApproved(PathBuf),
}

impl Installation {
    /// The folder of the release's checked files.
    pub fn files(&self) -> PathBuf {
        self.data_dir.join(DIR).join(FILES)
    }

    /// The node's data folder.
    pub fn data_dir(&self) -> &Path {
        &self.data_dir
    }

    /// Leaves `outcome` for the node's next run to report.
    pub fn conclude(&self, outcome: Outcome) -> io::Result<()> {
        let report =
            Report { format: 1, release: self.release, is_revert: self.is_revert, outcome };
        replace_file(&self.data_dir.join(DIR).join(OUTCOME), &serde_json::to_vec(&report)?)
    }

    fn outcome(&self) -> Option<Outcome> {
        let report: Report =
            serde_json::from_slice(&fs::read(self.data_dir.join(DIR).join(OUTCOME)).ok()?).ok()?;
        ((report.release, report.is_revert) == (self.release, self.is_revert))
            .then_some(report.outcome)
    }

    /// Copies the files first and checks the copies, so that none can change in between.
    fn stage(&self, source: &Path, manifest: &Manifest) -> Result<(), StagingError> {
        let (source, staged) = (source.join(&manifest.version), self.files());
        let _there_may_be_none = fs::remove_dir_all(&staged);
        let checked = manifest.files.iter().try_for_each(|(name, approved)| {
            let (path, mut hash) = (source.join(name), sha256::Hash::engine());
            let copied =
                fs::create_dir_all(&staged).and_then(|()| fs::copy(&path, staged.join(name)));
            let hashed =
                copied.and_then(|_| io::copy(&mut File::open(staged.join(name))?, &mut hash));
            hashed.map_err(|error| StagingError::Io(path.clone(), error))?;
            (sha256::Hash::from_engine(hash) == *approved)
                .then_some(())
                .ok_or(StagingError::NotApproved(path))
        });
        checked.inspect_err(|_| drop(fs::remove_dir_all(&staged)))
    }
}

/// This node's part in a rollout.
pub(crate) struct Releases {
    pub(crate) node: Arc<Node>,
    pub(crate) installer: Installer,
    pub(crate) data_dir: PathBuf,
    /// Set once the node is to stop for a release.
    pub(crate) due: watch::Sender<Option<Installation>>,
}

impl Releases {
    pub(super) async fn obey(self: Arc<Self>, agents: Arc<Agents>) {
        let Some(rollout) = agents.rollout() else { return };
        let (release, manifest, is_revert) =
            (rollout.release, rollout.manifest.clone(), rollout.phase == Phase::Reverting);
        let data_dir = self.data_dir.clone();
        let installation =
            Installation { release, version: manifest.version.clone(), is_revert, data_dir };
        let outcome = match (installation.outcome(), self.installer.clone()) {
            (_, Installer::OnTrial) => return std::future::pending().await,
            (Some(outcome), _) => outcome,
            (None, Installer::Declines) => Outcome::Declined,
            (None, Installer::From(source)) => {
                let staging = installation.clone();
                let staged = self.node.blocking(move |_| {
                    if is_revert { Ok(()) } else { staging.stage(&source, &manifest) }
                });
                match staged.await {
                    Ok(()) => return self.stop_for(installation).await,
                    Err(cause) => {
                        tracing::warn!("declining release {}: {cause}", installation.version);
                        Outcome::Declined
                    }
                }
            }
        };
        record(&self.node, [Deed::Installed { release, outcome }]).await;
    }

    async fn stop_for(&self, installation: Installation) {
        let verb = if installation.is_revert { "revert" } else { "install" };
        tracing::info!("stopping in order to {verb} release {}", installation.version);
        self.due.send_replace(Some(installation));
        std::future::pending().await
    }
}
