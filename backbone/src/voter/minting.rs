//! Starts and ends this node's mint, and passes its signed state from one host to the next.

use std::path::PathBuf;
use std::sync::Arc;

use coopmint_engine::{Draft, Error, MintOptions, replace_file};
use coopmint_protocol::{Checkpoint, NodeKey};
use coopmint_relay::Node;
use serde::{Deserialize, Serialize};

use crate::{Signed, Statement};

const HANDOVER_FILE: &str = "mint-handover.json";

/// Mints until `over`, if the ledger is at the start of a term of this node's.
///
/// It returns once all that was ordered is signed for, and must be awaited to its end.
pub(super) async fn serve_term(
    node: &Arc<Node>,
    options: MintOptions,
    on_ready: impl Future<Output = ()>,
    over: impl Future,
) -> Result<(), Error> {
    let begun = node.blocking(|node| node.begin_term(options)).await?;
    let Some((mint, committer)) = begun else { return Ok(()) };
    let mut committing = std::pin::pin!(node.blocking(|_| committer.serve_term()));
    let failed = tokio::select! {
        biased;
        failed = &mut committing => Some(failed),
        _ = over => None,
        () = node.admit_to_term(on_ready) => None,
    };
    node.stop_minting();
    let retired = match failed {
        Some(failed) => failed?,
        None => committing.await?,
    };
    node.blocking(move |node| node.end_term(&mint, retired)).await
}

/// The mint's state at the end of a term. The heir has worked out the same from the ledger.
#[derive(PartialEq, Serialize, Deserialize)]
struct Handover {
    agent: String,
    to: NodeKey,
    checkpoint: Option<Checkpoint>,
    open_blocks: Vec<Draft>,
}

impl Statement for Handover {
    const DOMAIN: &'static str = "coopmint mint handover";
    const MAX_LEN: usize = 4096;
}

impl Handover {
    fn of(node: &Node, to: NodeKey) -> Handover {
        let (checkpoint, open_blocks) =
            (node.ledger().held_checkpoint().ok().flatten(), node.ledger().drafts());
        Handover { agent: "mint".into(), to, checkpoint, open_blocks }
    }
}

/// This node's state as a mint that has stopped, signed over to `heir`.
pub(super) fn sign_over(node: &Node, heir: NodeKey) -> Signed {
    Signed::new(node.secret(), node.ledger().chain().id(), &Handover::of(node, heir))
}

/// The last mint's signed state, and the same as this node had it when its term began.
///
/// Either may come first. Once they agree, the signed one is saved.
pub(super) struct Inheritance {
    path: PathBuf,
    signed: Option<(Signed, Handover)>,
    own: Option<Handover>,
}

impl Inheritance {
    pub(super) fn new(data_dir: &std::path::Path) -> Inheritance {
        Inheritance { path: data_dir.join(HANDOVER_FILE), signed: None, own: None }
    }

    pub(super) fn take_signed(&mut self, node: &Node, signed: Signed) {
        self.signed = signed.open(node.ledger().chain().id()).ok().map(|state| (signed, state));
        self.save(node);
    }

    pub(super) fn take_own(&mut self, node: &Node) {
        self.own = Some(Handover::of(node, node.secret().public()));
        self.save(node);
    }

    fn save(&mut self, node: &Node) {
        let agreed = self.signed.take_if(|(_, state)| self.own.as_ref() == Some(state));
        let Some((signed, _)) = agreed else { return };
        tracing::info!("{} has handed its state over, and it agrees", node.name(signed.signer()));
        self.own = None;
        let path = self.path.clone();
        tokio::task::spawn_blocking(move || {
            replace_file(&path, &signed.encode())
                .inspect_err(|error| tracing::warn!("{}: {error}", path.display()))
        });
    }
}
