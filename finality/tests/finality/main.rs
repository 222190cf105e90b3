//! The parts that can be tested alone. The simulator tests the whole machine.

mod decisions;
mod forwarding;
mod vote_log;
mod votes;

use coopmint_finality::Keys;
use coopmint_protocol::certificate::{Decision, Term};
use coopmint_protocol::{ChainId, Checkpoint, Epoch, Hash, LogIndex, Timestamp};

const CHAIN: ChainId = ChainId(Hash([7; 32]));

fn keys(number: u8) -> Keys {
    Keys::new(format!("{:064x}", number + 1).parse().unwrap(), CHAIN)
}

/// Decision `number` of the founders, which makes so many entries final under the first key.
fn decision(number: u64, size: u64) -> Decision {
    let (mint, epoch, size) = (keys(0).public, Epoch(0), LogIndex(size));
    let (root, signature) = (Hash([1; 32]), [0; 64]);
    Decision {
        number,
        roster: 0,
        checkpoint: Some(Checkpoint {
            chain_id: CHAIN,
            epoch,
            size,
            root,
            signer: mint,
            signature,
        }),
        term: Term { epoch, mint, deputy: mint, run: 0, opened_by: 1, since: Timestamp(0) },
        next_roster: None,
    }
}
