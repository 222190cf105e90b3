//! Choosing whom a relay follows.

use std::sync::Arc;
use std::time::Duration;

use coopmint_protocol::NodeKey;
use coopmint_relay::Upstream;
use tokio::time::sleep;

use super::discovery::Discovery;
use super::listing::Answered;
use crate::liveness::Liveness;
use crate::replica::Replica;

/// A primary and two backups.
const UPSTREAMS: usize = 3;
const FIRST_RETRY: Duration = Duration::from_millis(100);
const LAST_RETRY: Duration = Duration::from_secs(2);
const REVIEW: Duration = Duration::from_secs(30);

/// Keeps the directory fresh and, unless the operator has chosen them, a relay's upstreams.
pub(crate) async fn keep(
    replica: Arc<Replica>,
    discovery: Arc<Discovery>,
    liveness: Liveness,
    given: Vec<Upstream>,
) {
    let follow_as_relay = |upstreams: &[Upstream]| {
        if !replica.is_member() {
            replica.relay().choose(upstreams);
        }
    };
    let (mut chosen, mut pause) = (Vec::new(), FIRST_RETRY);
    loop {
        let (roster, us) = (replica.roster(), replica.key());
        let mut answers = discovery.ask_around(&chosen).await;
        // One that has kept this node waiting is as good as silent.
        let withholders = replica.relay().withholders();
        answers.retain(|answer| !withholders.contains(&answer.address));
        let is_settled = if roster.has(us) {
            chosen.clear();
            roster.keys().all(|key| liveness.is_up(key))
        } else if given.is_empty() {
            choose(&mut chosen, &answers, |key| replica.node.is_member(key));
            follow_as_relay(&chosen);
            chosen.len() >= UPSTREAMS.min(roster.members().len())
        } else {
            follow_as_relay(&given);
            true
        };
        pause = if is_settled { FIRST_RETRY } else { LAST_RETRY.min(2 * pause) };
        let unsettled = async {
            let is_member = roster.has(us);
            sleep(LAST_RETRY).await;
            while match is_member {
                true => roster.keys().all(|key| liveness.is_up(key)),
                false => replica.node.stalled().is_none(),
            } {
                sleep(LAST_RETRY).await;
            }
        };
        tokio::select! {
            () = sleep(if is_settled { REVIEW } else { pause }) => {}
            () = unsettled => {}
            () = replica.roster_changed(&roster) => {}
        }
    }
}

/// Keeps the upstreams that are still members, and fills up with the nearest that have room.
///
/// One that has not answered makes way only for a better, since a new choice costs every link.
fn choose(chosen: &mut Vec<Upstream>, answers: &[Answered], is_member: impl Fn(NodeKey) -> bool) {
    chosen.retain(|upstream| upstream.key.is_some_and(&is_member));
    let has_answered =
        |upstream: &Upstream| answers.iter().any(|answer| Some(answer.key) == upstream.key);
    for answer in answers.iter().filter(|answer| answer.listing.has_room && is_member(answer.key)) {
        if chosen.iter().all(|upstream| upstream.key != Some(answer.key)) {
            if let Some(silent) = chosen
                .iter()
                .position(|each| !has_answered(each))
                .filter(|_| chosen.len() == UPSTREAMS)
            {
                chosen.remove(silent);
            }
            if chosen.len() < UPSTREAMS {
                chosen.push(Upstream { address: answer.address, key: Some(answer.key) });
            }
        }
    }
}
