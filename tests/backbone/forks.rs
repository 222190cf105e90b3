//! A mint that forks its feed in the middle of a decision takes nothing from those who have voted.

use bitcoin::Transaction;
use coopmint_backbone::mesh::Gossip;
use coopmint_devnet::Layout;
use coopmint_protocol::Timestamp;
use coopmint_protocol::certificate::Decision;

use crate::liar::{Conduct, Liar, Step, certificate, precommit};
use crate::rig::{Network, payment, payments, staged, wait_for};

/// Two super peers have prevoted for a liar's entry. The third is down, so the liar has the say.
struct Setup {
    network: Network,
    voters: [usize; 2],
    absent: usize,
    decision: Decision,
    /// The payment in that entry.
    voted: Transaction,
    /// Another spend of the same coin.
    rival: Transaction,
    later: Vec<Vec<u8>>,
}

impl Setup {
    fn new() -> Option<(Setup, Liar)> {
        let mut network = Network::start(&Layout::new(4, 0));
        let coins = network.coins(2);
        let (voted, rival, later) = (payment(&coins[0]), payment(&coins[0]), payments(&coins[1..]));
        let liar = Liar::usurp(&mut network, Conduct::IDLE);
        let (voters, absent) = ([liar.peers[0], liar.peers[1]], liar.peers[2]);
        network.hosts_mut()[absent].kill();
        liar.accept_for_all(&voted, Timestamp::now());
        let decision = liar.all_shown(absent);
        liar.say(&voters, &[liar.proposal((0, None), &decision)]);
        liar.await_support(&voters, Step::Prevote, &decision)?;
        Some((Setup { network, voters, absent, decision, voted, rival, later }, liar))
    }

    /// Has the liar feed the rival in the entry's place.
    fn fork(&self, liar: Liar) -> Liar {
        let liar = liar.start_over(&self.network, Conduct::IDLE);
        liar.accept_for_all(&self.rival, Timestamp::now());
        liar
    }

    #[track_caller]
    fn assert_keeps_the_entry(&self, at: usize) {
        wait_for("the fork to be seen", || self.network.evidence(at).pop());
        let held = self.network.figure(at, "log_size");
        assert_eq!(held, self.decision.size().0, "it has cut what it has voted for");
    }

    /// Requires that the honest go on, with the entry in its place.
    fn assert_goes_on(mut self) {
        self.network.pay(self.absent, &self.later);
        for at in self.voters.into_iter().chain([self.absent]) {
            let receipt = wait_for("the entry", || self.network.receipt(at, &self.voted));
            assert_eq!(receipt.index.next(), self.decision.size());
            assert_eq!(receipt.entry.epoch, self.decision.term.epoch);
        }
        self.network.stop_and_verify();
    }
}

#[test]
fn a_fork_after_the_prevotes_cuts_nothing_that_nodes_may_be_locked_on() {
    staged(|| {
        let (mut setup, liar) = Setup::new()?;
        let liar = setup.fork(liar);
        setup.voters.into_iter().for_each(|at| setup.assert_keeps_the_entry(at));
        liar.say(&setup.voters, &[liar.vote(Step::Prevote, Some(&setup.decision))]);
        liar.await_support(&setup.voters, Step::Precommit, &setup.decision)?;
        drop(liar);
        setup.network.launch([setup.absent]).unwrap();
        setup.assert_goes_on();
        Some(())
    });
}

#[test]
fn nor_does_one_after_the_signers_of_a_certificate_have_restarted() {
    staged(|| {
        let (mut setup, liar) = Setup::new()?;
        let (voters, decision) = (setup.voters, setup.decision.clone());
        liar.say(&voters, &[liar.vote(Step::Prevote, Some(&decision))]);
        let theirs = liar.await_support(&voters, Step::Precommit, &decision)?;
        let own = (liar.at, precommit(&setup.network, liar.at, &decision));
        let theirs = voters.into_iter().zip(theirs.iter().map(|it| it.1));
        let withheld = certificate(&decision, theirs.chain([own]));

        voters.into_iter().for_each(|at| setup.network.hosts_mut()[at].kill());
        let liar = setup.fork(liar);
        // One at a time, so that no quorum reminds them of the decision.
        for at in voters {
            setup.network.launch([at]).unwrap();
            setup.assert_keeps_the_entry(at);
            setup.network.hosts_mut()[at].kill();
        }
        setup.network.launch(liar.peers.clone()).unwrap();
        liar.say(&liar.peers, &[Gossip::Certificates(vec![withheld])]);
        drop(liar);
        setup.assert_goes_on();
        Some(())
    });
}
