//! What a seed stands for: a network, its liars, and the faults that are to come.

use std::time::Duration;

use rand::seq::{IteratorRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

/// With a killed mint, payments are final again this soon.
const AFTER_A_KILL: Duration = Duration::from_secs(2);
/// With one liar, this soon. Each further one may cost as much again.
const WITH_A_LIAR: Duration = Duration::from_secs(10);
/// After other faults, the rounds' timeouts may have grown.
const AFTER_A_STORM: Duration = Duration::from_secs(40);

/// One run. Nodes are known by number: first those that ever have a seat, then the relays.
#[derive(Clone, Debug)]
pub struct Plan {
    /// Decides all that is left to chance.
    pub seed: u64,
    /// The founders, and each roster that is called for later: nodes with their stakes.
    pub rosters: Vec<Vec<(usize, u64)>>,
    /// The number of nodes.
    pub nodes: usize,
    /// They tell the truth until all know of a roster in which they have under a third.
    pub liars: Vec<usize>,
    /// What they do from then on.
    pub tricks: Vec<Trick>,
    /// The least and the most one-way delay of a link.
    pub delays: [Duration; 2],
    /// How far each clock is from the truth, in microseconds.
    pub skews: Vec<i64>,
    /// The length of a term.
    pub term_seconds: u32,
    /// The most entries that a mint leaves short of final.
    pub max_tail: u64,
    /// What happens, and when.
    pub faults: Vec<(Duration, Fault)>,
    /// From then on, only the liars and [`Fault::Kill`] and [`Fault::CutFromMint`] do harm.
    pub calm: Duration,
    /// When clients pay.
    pub payments: Vec<Duration>,
    /// The node at which they all pay, while it runs. Otherwise each picks one.
    pub server: Option<usize>,
    /// A payment must be final this long after it was made, or after the calm if that is later.
    pub bound: Duration,
}

/// Something that befalls the network. `None` for a node is whichever is the mint then.
#[derive(Clone, Debug)]
pub enum Fault {
    /// The node dies, perhaps in the middle of a write, and starts again after so long.
    Crash(Option<usize>, Duration),
    /// Every node loses power at once.
    Blackout(Duration),
    /// The mint dies for good: with its links closed, or else silently.
    Kill(bool),
    /// The node's process is suspended.
    Pause(Option<usize>, Duration),
    /// These nodes are cut off from the rest.
    Partition(Vec<usize>, Duration),
    /// The node is cut off from the mint alone, for good.
    CutFromMint(usize),
    /// This share of the super peers' messages is lost, and the rest come late and out of order.
    Noise(f64, Duration),
    /// The node's folder is copied in the middle of its next decision. So much later, it forgets.
    Forget(usize, Amnesia, Duration),
    /// The operator moves the mint, to this node or the next.
    HandOver(Option<usize>),
    /// The agents call for the roster of this number.
    Call(u32),
    /// A client sends so many invalid payments at once.
    Junk(usize),
}

/// How a node loses its votes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Amnesia {
    /// It is started from the copy.
    Restored,
    /// The same, in a way that its disk does not show. It counts among the faulty third.
    RolledBack,
    /// It is started with only its key.
    Wiped,
    /// A byte in the middle of its log of votes is changed.
    Damaged,
}

/// What liars do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trick {
    /// Each runs twice under its key, and shows some nodes the one and some the other, by turns.
    Twins,
    /// They send some nodes nothing but heartbeats.
    Withhold,
    /// They cast no votes.
    Abstain,
    /// They send old messages again.
    Replay,
    /// They vote for everything, and for nothing, to different nodes.
    Equivocate,
    /// They send proposals out of turn, and votes for rounds and decisions to come.
    Flood,
    /// They propose their own values again, as if a quorum had prevoted for them.
    ClaimPolka,
    /// They propose entries that nobody has.
    Phantom,
    /// They say anything of their own ledgers, decisions and votes.
    Boast,
    /// They certify decisions as rosters that have ended.
    Forge,
    /// They complain of valid payments that they have never sent.
    Complain,
    /// They keep the mint among themselves, and take it when they can.
    Usurp,
    /// As mint, they give themselves one epoch after another.
    Renew,
    /// As mint, they propose decisions that make nothing final.
    Stall,
    /// As mint or upstream, they answer no payment.
    Ignore,
    /// The same, for some nodes only.
    Censor,
    /// As mint or upstream, they take a batch of some nodes now and then.
    Trickle,
    /// As mint, they feed only some nodes, and hide that. They propose nothing.
    Hoard,
    /// As mint, they write junk enough to look busy.
    Churn,
    /// They put junk in other nodes' queues.
    Clog,
    /// They send two votes for one step, again and again.
    Repeat,
    /// As mint, they reject every payment.
    Reject,
    /// As mint or upstream, they send some nodes no entries.
    Starve,
    /// As mint, they date entries a year ahead.
    Predate,
    /// As mint, they accept what is not valid.
    Counterfeit,
}

impl Trick {
    /// Every one.
    pub const ALL: [Trick; 25] = {
        use Trick::*;
        [
            Twins,
            Withhold,
            Abstain,
            Replay,
            Equivocate,
            Flood,
            ClaimPolka,
            Phantom,
            Boast,
            Forge,
            Complain,
            Usurp,
            Renew,
            Stall,
            Ignore,
            Censor,
            Trickle,
            Hoard,
            Churn,
            Clog,
            Repeat,
            Reject,
            Starve,
            Predate,
            Counterfeit,
        ]
    };
}

fn millis(rng: &mut impl Rng, range: std::ops::Range<u64>) -> Duration {
    Duration::from_micros(rng.gen_range(1000 * range.start..1000 * range.end))
}

fn is_minority(roster: &[(usize, u64)], counts: impl Fn(usize) -> bool) -> bool {
    let part: u64 = roster.iter().filter(|seat| counts(seat.0)).map(|seat| seat.1).sum();
    3 * part < roster.iter().map(|seat| seat.1).sum()
}

impl Plan {
    /// So many honest super peers with equal stakes and one relay, with nothing to do.
    pub fn quiet(seed: u64, members: usize) -> Plan {
        Plan {
            seed,
            rosters: vec![(0..members).map(|node| (node, 100)).collect()],
            nodes: members + 1,
            liars: Vec::new(),
            tricks: Vec::new(),
            delays: [1, 20].map(Duration::from_millis),
            skews: vec![0; members + 1],
            term_seconds: u32::MAX,
            max_tail: 100_000,
            faults: Vec::new(),
            calm: Duration::ZERO,
            payments: Vec::new(),
            server: None,
            bound: AFTER_A_KILL,
        }
    }

    /// The plan of `seed`.
    pub fn of(seed: u64) -> Plan {
        let rng = &mut ChaCha8Rng::seed_from_u64(!seed);
        // A run's cost grows with the square of this.
        let members = match rng.gen_range(0..10_000) {
            0..6000 => 4,
            6000..6800 => rng.gen_range(5..7),
            6800..9700 => 7,
            9700..9975 => rng.gen_range(8..14),
            9975..9997 => rng.gen_range(14..32),
            9997..9999 => rng.gen_range(32..100),
            _ => 100,
        };
        let mut plan = Plan::quiet(seed, members);
        plan.nodes = members + rng.gen_range(0..3);
        let skew = *[0, 50_000, 2_000_000, 25_000_000].choose(rng).expect("there are some");
        plan.skews = (0..plan.nodes).map(|_| rng.gen_range(-skew..=skew)).collect();
        if rng.gen_bool(0.3) {
            plan.rosters[0].iter_mut().for_each(|seat| seat.1 = rng.gen_range(90..125));
        }
        let start = Duration::from_secs(1);
        let span = match rng.gen_range(0..20) {
            0 => plan.with_a_kill(rng, start),
            1..6 => plan.with_liars(rng),
            _ => plan.with_a_storm(rng),
        };
        // A tail of three lets a few entries a second through, and more than that has no bound.
        let has_room = plan.max_tail > 3;
        plan.tricks.retain(|it| has_room || !matches!(it, Trick::Clog | Trick::Complain));
        let is_crowded = has_room && !plan.liars.is_empty() && rng.gen_bool(0.1);
        plan.server = is_crowded.then(|| rng.gen_range(0..plan.nodes));
        let count =
            if members > 13 { 2 } else { rng.gen_range(2..9) << (3 * u8::from(is_crowded)) };
        plan.payments = (0..count).map(|_| start + span.mul_f64(rng.r#gen())).collect();
        plan.payments.push(start + span);
        plan
    }

    /// Each of these returns for how long clients pay.
    fn with_a_kill(&mut self, rng: &mut ChaCha8Rng, start: Duration) -> Duration {
        let closes = rng.r#gen();
        self.faults.push((start + millis(rng, 0..500), Fault::Kill(closes)));
        // A relay whose own upstream goes silent takes as long as its link's timeout to notice.
        if !closes {
            self.nodes = self.rosters[0].len();
        }
        Duration::from_millis(800)
    }

    fn with_liars(&mut self, rng: &mut ChaCha8Rng) -> Duration {
        let mut candidates: Vec<_> = self.rosters[0].iter().map(|seat| seat.0).collect();
        candidates.shuffle(rng);
        // The first founder is the first mint.
        if rng.gen_bool(0.7) {
            candidates.sort_by_key(|&node| node != 0);
        }
        let most = if rng.gen_bool(0.8) { usize::MAX } else { 1 };
        for node in candidates {
            let fits =
                |roster: &Vec<_>| is_minority(roster, |it| it == node || self.liars.contains(&it));
            if self.liars.len() < most && self.rosters.iter().all(fits) {
                self.liars.push(node);
            }
        }
        let count = rng.gen_range(1..7);
        self.tricks = Trick::ALL.into_iter().choose_multiple(rng, count);
        self.tricks.extend(rng.gen_bool(0.3).then_some(Trick::Twins));
        self.bound = WITH_A_LIAR * self.liars.len().max(1) as u32;
        millis(rng, 200..4000)
    }

    fn with_a_storm(&mut self, rng: &mut ChaCha8Rng) -> Duration {
        let (members, span) = (self.rosters[0].len(), millis(rng, 1000..6000));
        self.calm = span + Duration::from_secs(2);
        self.delays[1] = *[2, 20, 60, 150].map(Duration::from_millis).choose(rng).expect("some");
        self.term_seconds = *[3, 10, 3600, u32::MAX].choose(rng).expect("there are some");
        self.max_tail = *[3, 100_000, 100_000].choose(rng).expect("there are some");
        for number in 1..=rng.gen_range(0..8u32).saturating_sub(4) {
            let mut seats = self.rosters[number as usize - 1].clone();
            seats.retain(|_| rng.gen_bool(0.85));
            let mut others: Vec<_> =
                (0..self.nodes).filter(|it| seats.iter().all(|seat| seat.0 != *it)).collect();
            others.shuffle(rng);
            let wanted = members.saturating_sub(seats.len()) + rng.gen_range(0..2);
            seats
                .extend(others.into_iter().take(wanted).map(|node| (node, rng.gen_range(90..125))));
            seats.shuffle(rng);
            self.rosters.push(seats);
            self.faults.push((span.mul_f64(rng.r#gen()), Fault::Call(number)));
        }
        if rng.gen_bool(0.8) {
            self.with_liars(rng);
        }
        if self.rosters.len() == 1 && !self.liars.is_empty() && rng.gen_bool(0.15) {
            // The liars have founded the chain, and have long been outweighed.
            self.rosters.insert(0, self.liars.iter().map(|&liar| (liar, 100)).collect());
            self.faults.push((Duration::from_millis(300), Fault::Call(1)));
            self.tricks.push(Trick::Forge);
        } else if rng.gen_bool(0.4) {
            self.with_amnesia(rng, span);
        }
        for _ in 0..rng.gen_range(0..6) {
            let (at, time) = (span.mul_f64(rng.r#gen()), millis(rng, 0..3000));
            let node = rng.gen_bool(0.6).then(|| rng.gen_range(0..self.nodes));
            let fault = match rng.gen_range(0..16) {
                0..5 => Fault::Crash(node, time),
                5 => Fault::Blackout(time),
                6 => Fault::Pause(node, time),
                7..10 => {
                    Fault::Partition((0..self.nodes).filter(|_| rng.gen_bool(0.4)).collect(), time)
                }
                10..13 => Fault::Noise(rng.gen_range(0.0..0.5), time),
                13 if self.max_tail > 600 => Fault::Junk(rng.gen_range(1..600)),
                _ => Fault::HandOver(node),
            };
            self.faults.push((at, fault));
        }
        // A cut link is a fault that lasts, so it takes the place of the liars.
        if self.liars.is_empty() && rng.gen_bool(0.4) {
            self.faults.push((
                span.mul_f64(rng.r#gen()),
                Fault::CutFromMint(rng.gen_range(0..self.nodes)),
            ));
        }
        self.bound = AFTER_A_STORM + WITH_A_LIAR * self.liars.len() as u32;
        self.calm
    }

    fn with_amnesia(&mut self, rng: &mut ChaCha8Rng, span: Duration) {
        let honest = (0..self.nodes).filter(|node| !self.liars.contains(node));
        let is_small =
            |node: &usize| self.rosters.iter().all(|all| is_minority(all, |it| it == *node));
        let Some(node) = honest.filter(is_small).choose(rng) else { return };
        let is_faulty = |it| it == node || self.liars.contains(&it);
        let has_room = self.rosters.iter().all(|roster| is_minority(roster, is_faulty));
        let kind = match rng.gen_range(0..6) {
            0 if has_room => Amnesia::RolledBack,
            1 => Amnesia::Wiped,
            2 => Amnesia::Damaged,
            _ => Amnesia::Restored,
        };
        let later = millis(rng, 0..2000).mul_f64(rng.r#gen());
        self.faults.push((span.mul_f64(rng.r#gen()), Fault::Forget(node, kind, later)));
    }
}
