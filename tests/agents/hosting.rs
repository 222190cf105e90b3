//! Agents moving between hosts, on purpose and because a host has died at its job.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use coopmint_engine::agents::{Agent, Deed};
use serde_json::{Value, json};

use crate::public::{RELAY, brisk};
use crate::rig::{Network, wait_for};

const PERIOD: u32 = 4;

#[test]
fn every_agent_is_handed_on_in_signed_json_while_payments_go_through() {
    let mut layout = brisk(PERIOD);
    layout.backbone.term_seconds = PERIOD;
    let mut network = Network::plan(&layout);
    network.start().unwrap();
    let names: Vec<_> = network
        .api("agents")
        .as_array()
        .unwrap()
        .iter()
        .map(|each| each["agent"].as_str().unwrap().to_owned())
        .collect();
    for name in [
        "mint",
        "configuration",
        "seed",
        "reward",
        "audit",
        "secondary-audit",
        "recovery",
        "operations",
        "provisioning",
    ] {
        assert!(names.iter().any(|listed| listed == name), "{name}");
    }
    network.under_load(|network| {
        network.see_payments();
        let (from, mut hosts) =
            (network.status(RELAY)["final_size"].as_u64().unwrap(), BTreeSet::new());
        wait_for("every agent to have been handed on, and seen on two hosts", || {
            hosts.extend(names.iter().map(|name| (name, network.host_of(name))));
            let has_moved = |name| hosts.iter().filter(|(agent, _)| *agent == name).count() > 1;
            let deeds = names.iter().all(has_moved).then(|| network.deeds(from))?;
            let is_handed = |wanted| {
                deeds.iter().any(
                    |(_, deed)| matches!(deed, Deed::Handover { agent, .. } if *agent == wanted),
                )
            };
            Agent::ALL.into_iter().all(is_handed).then_some(())
        });
    });
    network.stop_and_verify();
}

impl Network {
    /// Kills an agent's host at a moment when `path` shows its job as half done.
    ///
    /// That lasts for a blink, so the host is first frozen, and thawed again if it was too quick.
    fn kill_at_work(
        &mut self,
        agent: &str,
        prepare: impl Fn(&Network),
        path: &str,
        is_midway: impl Fn(&Value) -> bool,
    ) -> usize {
        let deadline = Instant::now() + Duration::from_secs(120);
        loop {
            let watcher = self.mint();
            prepare(self);
            let look = |network: &Network, at| {
                is_midway(&network.http(at).get(&format!("/api/{path}")).unwrap())
            };
            let round = Instant::now() + Duration::from_secs((2 * PERIOD).into());
            while !look(self, watcher) && Instant::now() < round {
                std::thread::sleep(Duration::from_millis(4));
            }
            let host = self.host_of(agent);
            self.hosts_mut()[host].process_mut().unwrap().pause().unwrap();
            let other = if host == watcher { self.founders_but(host)[0] } else { watcher };
            let is_still = |status: Value| status["log_size"] == status["final_size"];
            if look(self, other) && is_still(self.status(other)) && look(self, other) {
                self.hosts_mut()[host].kill();
                return host;
            }
            self.hosts_mut()[host].process_mut().unwrap().resume().unwrap();
            assert!(Instant::now() < deadline, "the {agent} agent was never caught at work");
        }
    }

    /// Waits until another than `dead` has a deed on record from entry `from` on, and starts `dead` again.
    fn see_taken_over(&mut self, dead: usize, from: u64, is_it: impl Fn(&Deed) -> bool) {
        wait_for("another host to finish", || {
            self.deeds(from).iter().any(|(by, deed)| *by != dead && is_it(deed)).then_some(())
        });
        self.revive(dead);
    }

    fn revive(&mut self, dead: usize) {
        self.launch([dead]).unwrap();
        self.mint();
        self.api_once("calendar", |calendar| calendar["away"] == json!([]));
    }

    /// Waits until the load is well under way.
    fn see_payments(&self) {
        wait_for("payments", || (self.status(RELAY)["unsealed"].as_u64() > Some(10)).then_some(()));
    }

    fn size(&self) -> u64 {
        self.status(RELAY)["final_size"].as_u64().unwrap()
    }
}

#[test]
fn a_cycle_that_is_closed_and_a_dividend_that_is_declared_outlive_their_hosts() {
    let mut network = Network::start(&brisk(PERIOD));
    network.fill_treasury(99);
    network.under_load(|network| {
        let dead = network.kill_at_work(
            "configuration",
            |_| (),
            "calendar",
            |calendar| calendar["closed"] == true,
        );
        network.see_taken_over(dead, network.size(), |deed| matches!(deed, Deed::Seat { .. }));

        let mature_one_more = |network: &Network| {
            network.fill_treasury(1);
            wait_for("blocks", || {
                network
                    .http(network.mint())
                    .call("generatetoaddress", json!([99, network.name(RELAY)]))
                    .ok()
            });
        };
        let dead = network.kill_at_work("reward", mature_one_more, "dividends", |dividends| {
            dividends["unpaid"] != json!([])
        });
        let other = network.founders_but(dead)[0];
        let declared = network.http(other).get("/api/dividends").unwrap()["dividends"][0].clone();
        network.transaction(&declared["txids"][0]);
        network.revive(dead);
        let deeds = network.deeds(0);
        let mut periods: Vec<_> =
            deeds
                .iter()
                .filter_map(|(_, deed)| {
                    if let Deed::Dividend { period, .. } = deed { Some(period) } else { None }
                })
                .collect();
        let count = periods.len();
        periods.dedup();
        assert!(count > 0 && count == periods.len(), "no period is paid twice");
    });
    network.stop_and_verify();
}

#[test]
fn audits_seeding_and_rollouts_outlive_their_hosts() {
    let mut network = Network::start(&brisk(PERIOD));
    network.under_load(|network| {
        for (name, auditor) in [("audit", Agent::Audit), ("secondary-audit", Agent::SecondaryAudit)]
        {
            // Its polls begin with the cycle, and go on for up to half of it.
            let cycle = network.api("calendar")["cycle"].clone();
            network.api_once("calendar", |calendar| calendar["cycle"] != cycle);
            let dead = network.host_of(name);
            network.hosts_mut()[dead].kill();
            network.see_taken_over(
                dead,
                network.size(),
                |deed| matches!(deed, Deed::Audit { agent, last: true, .. } if *agent == auditor),
            );
        }

        let (dead, joiner) = (network.host_of("seed"), network.add_relay().unwrap());
        network.launch([joiner]).unwrap();
        network.hosts_mut()[dead].kill();
        wait_for("another seed agent", || (network.host_of("seed") != dead).then_some(()));
        network.revive(dead);
        network.hosts_mut()[joiner].kill();

        // No operator has opted in, so the rollout is a round of refusals.
        let file = network.chain_file();
        (0..3).for_each(|at| {
            _ = network.command(at, &["vote", "release", "2.0", file.to_str().unwrap()]).unwrap()
        });
        let dead = network.host_of("provisioning");
        network.hosts_mut()[dead].kill();
        wait_for("another provisioning agent", || {
            (network.host_of("provisioning") != dead).then_some(())
        });
        network.revive(dead);
        let release = network.api_once("release", |release| release["phase"] == "done");
        assert!(
            release["outcomes"]
                .as_array()
                .unwrap()
                .iter()
                .all(|each| each["outcome"] == "declined")
        );
    });
    network.stop_and_verify();
}

#[test]
fn a_banned_seat_is_taken_though_the_recovery_agents_host_dies() {
    // One long cycle, since a new one would take the seat too.
    let mut network = Network::start(&brisk(u32::MAX));
    network.api_once("calendar", |calendar| calendar["cycle"] == 1);
    network.under_load(|network| {
        wait_for("the agent to be handed on", || {
            let is_it = |(_, deed): &(_, Deed)| {
                matches!(deed, Deed::Handover { agent: Agent::Recovery, .. })
            };
            network.deeds(0).iter().any(is_it).then_some(())
        });
        network.see_payments();

        // The vote that bans is cast at the moment that the recovery agent's host dies.
        let dead = network.host_of("recovery");
        let [banned, first, second] = network.founders_but(dead)[..] else {
            panic!("there are four founders")
        };
        let name = network.name(banned);
        [dead, first]
            .into_iter()
            .for_each(|at| _ = network.command(at, &["vote", "ban", &name]).unwrap());
        let from = network.size();
        network.hosts_mut()[dead].kill();
        network.command(second, &["vote", "ban", &name]).unwrap();
        wait_for("its seat to be taken", || {
            (network.api("roster")["members"].as_array()?.len() == 3).then_some(())
        });
        // A node may learn of a roster before the entries that call for it are final there.
        wait_for("another host's deed that took it", || {
            let is_it =
                |(by, deed): &(usize, Deed)| *by != dead && matches!(deed, Deed::Recover { .. });
            network.deeds(from).iter().any(is_it).then_some(())
        });
        network.hosts_mut()[banned].kill();
        network.launch([dead]).unwrap();
    });
    network.stop_and_verify();
}
