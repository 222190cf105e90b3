//! The agent's judgement, on a clock that the tests move.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use coopmint_protocol::{Chain, LogIndex, NodeKey, SigningKey, Timestamp};

use super::alerts::Kind;
use super::overview::{HostView, MAX_NEIGHBOURS, MAX_NODES, Overview};
use super::report::Report;
use crate::Signed;

fn key() -> NodeKey {
    SigningKey::generate().public()
}

fn view(seconds: u32, members: &[(NodeKey, bool)]) -> HostView {
    HostView {
        now: Timestamp::from_seconds(1_000_000 + seconds),
        hosted: Duration::from_secs(seconds.into()),
        mints: BTreeMap::new(),
        final_size: LogIndex(200_000),
        members: members.iter().copied().collect(),
        bans: Vec::new(),
    }
}

fn well() -> Report {
    Report { final_size: LogIndex(200_000), ..Report::default() }
}

fn open(overview: &Overview) -> Vec<Kind> {
    overview.alerts.iter().filter(|alert| alert.cleared.is_none()).map(|it| it.kind).collect()
}

fn at(network: usize, host: usize) -> Option<IpAddr> {
    Some([10, (network >> 8) as u8, network as u8, host as u8].into())
}

#[test]
fn a_silent_mint_is_an_outage_until_it_is_back() {
    let (mut overview, mint) = (Overview::default(), key());
    let (linked, cut) = ([(mint, true)], [(mint, false)]);
    overview.file((mint, None), Report { minting: true, ..well() }, &view(10, &linked));
    overview.review(&view(11, &cut));
    assert_eq!(open(&overview), [], "a link may drop for a moment");
    for seconds in [15, 16] {
        overview.review(&view(seconds, &cut));
        assert_eq!((open(&overview), overview.alerts.len()), (vec![Kind::MintDown], 1));
    }
    overview.file((mint, None), well(), &view(20, &linked));
    overview.review(&view(20, &linked));
    assert_eq!(open(&overview), []);
    let outage = &overview.outages[0];
    assert_eq!((outage.from, outage.until), (view(10, &[]).now, Some(view(20, &[]).now)));
    let churn =
        overview.churn.values().fold((0, 0), |sum, it| (sum.0 + it.joined, sum.1 + it.left));
    assert_eq!(churn, (2, 1));
}

#[test]
fn a_mint_that_dies_before_it_can_say_so_was_still_the_mint() {
    for (minted_until, kind) in [(9, Kind::SuperPeerDown), (11, Kind::MintDown)] {
        let (mut overview, member) = (Overview::default(), key());
        overview.file((member, None), well(), &view(10, &[(member, true)]));
        let mints = [(member, view(minted_until, &[]).now)].into();
        overview.review(&HostView { mints, ..view(15, &[(member, false)]) });
        assert_eq!(open(&overview), [kind]);
    }
}

#[test]
fn a_ban_is_news_for_an_hour() {
    let (mut overview, bans) = (Overview::default(), vec![(key(), "it lied".to_owned())]);
    for (seconds, count) in [(1, 1), (3000, 1), (4000, 0), (4001, 0)] {
        overview.review(&HostView { bans: bans.clone(), ..view(seconds, &[]) });
        assert_eq!((open(&overview).len(), overview.alerts.len()), (count, 1));
    }
}

#[test]
fn only_a_super_peers_word_raises_an_alert() {
    let (mut overview, member) = (Overview::default(), key());
    let mut ill =
        Report { stalled: Some("é".repeat(120)), throttled_per_s: 500, ..Report::default() };
    (ill.storage.disk_bytes, ill.storage.free_bytes) = (1000, 49);
    let now = view(1, &[(member, true)]);
    overview.file((key(), at(0, 1)), ill.clone(), &now);
    overview.review(&now);
    assert_eq!(open(&overview), []);
    overview.file((member, at(0, 2)), ill, &now);
    overview.review(&now);
    assert_eq!(open(&overview), [Kind::Stalled, Kind::Flood, Kind::DiskLow, Kind::Lagging]);
    assert!(overview.fits());
}

#[test]
fn a_crowd_is_suspected_and_bounded_and_leaves_room_for_a_super_peer() {
    let (mut overview, member) = (Overview::default(), key());
    let now = view(1, &[(member, true)]);
    (0..100).for_each(|host| overview.file((key(), at(0, host)), well(), &now));
    assert_eq!(overview.nodes.len(), MAX_NEIGHBOURS);
    (1..1100).for_each(|network| overview.file((key(), at(network, 1)), well(), &now));
    overview.file((member, at(0, 1)), well(), &now);
    overview.review(&now);
    assert!(overview.nodes.contains_key(&member) && overview.fits());
    assert_eq!((overview.nodes.len(), open(&overview)), (MAX_NODES, vec![Kind::Sybil]));

    overview.review(&view(5000, &[(member, true)]));
    assert_eq!((overview.nodes.len(), open(&overview)), (1, vec![]));
}

#[test]
fn what_is_over_its_bounds_is_refused_though_it_is_signed() {
    let (secret, chain) = (SigningKey::generate(), Chain::regtest().id());
    let mut overview = Overview::default();
    for (len, fits) in [(10, true), (5000, false)] {
        let report = Report { version: "1".repeat(len), ..well() };
        assert_eq!(Report::open(&Signed::new(&secret, chain, &report), chain).is_ok(), fits);
        overview.file((key(), at(0, 1)), report, &view(1, &[]));
        assert_eq!(Overview::open(&Signed::new(&secret, chain, &overview), chain).is_ok(), fits);
    }
}
