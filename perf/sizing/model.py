"""The model: what each role needs at a rate, and the rate at which each resource runs out.

Every need is a straight line in the rate, so a ceiling is where a line meets its limit.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from .costs import Costs

# The program's own limits, not measurements. A test compares each with the Rust source.
DECISION_GAP_S = 0.100
REPORT_GAP_S = 0.025
DEFAULT_MAX_TAIL = 100_000
LARGEST_MAX_TAIL = 1 << 20
UNANSWERED_PER_LINK = 32_768
RUNTIME_THREADS = 2
# A snapshot waits until the ledger has grown by twice its size.
SNAPSHOT_SHARE = 0.5


@dataclass(frozen=True)
class Network:
    """Who is linked to whom. One super peer is a lone mint."""

    super_peers: int = 100
    # The relays that follow each super peer, and each relay short of the last ring.
    fan_out: int = 10
    rings: int = 2
    hop_s: float = 0.050
    max_tail: int = DEFAULT_MAX_TAIL
    # The busiest link to the mint carries this many times an even share.
    skew: float = 1.0
    # The threads that a node's links share.
    link_threads: int = RUNTIME_THREADS
    # Otherwise every client pays straight at the mint.
    pays_by_links: bool = True

    @property
    def others(self) -> int:
        return self.super_peers - 1

    def relays_of(self, ring: int) -> int:
        """The relays that follow one node of `ring`. The backbone is ring 0."""
        return self.fan_out if ring < self.rings else 0

    @property
    def mint_links(self) -> int:
        return self.others + self.relays_of(0)

    @property
    def busiest_share(self) -> float:
        """Of all payments. Each other super peer brings a share, and the mint's relays one."""
        ways_in = self.super_peers if self.others else max(self.mint_links, 1)
        return min(self.skew / ways_in, 1.0)


@dataclass(frozen=True)
class Host:
    """The machine that every node is taken to have. Its cores are the measured one's."""

    cores: float = 128
    network_gbit_s: float = 25
    disk_mb_s: float = 2000


@dataclass(frozen=True)
class Need:
    """What one node of a role uses. Bytes are per second."""

    role: str
    nodes: int
    cores: float
    bytes_in: float
    bytes_out: float
    bytes_kept: float
    bytes_written: float


@dataclass(frozen=True)
class Ceiling:
    """The payments a second at which something runs out."""

    name: str
    rate: float
    # Whether more cores, network or disk would raise it.
    is_hardware: bool


def agreement_s(costs: Costs, network: Network) -> float:
    """A proposal and two votes each cross the network, and the votes are checked in turn."""
    return 3 * network.hop_s + costs.decision_us.at(network.others) / 1e6


def decisions_per_s(costs: Costs, network: Network) -> float:
    """Under load. A lone mint decides nothing."""
    return 1 / max(DECISION_GAP_S, agreement_s(costs, network)) if network.others else 0


def finality_s(costs: Costs, network: Network) -> float:
    """The longest that an entry waits: it is copied, reported, and just misses a proposal."""
    if not network.others:
        return 0
    copied = 2 * network.hop_s + REPORT_GAP_S
    return copied + 1 / decisions_per_s(costs, network) + agreement_s(costs, network)


def needs(costs: Costs, network: Network, rate: float) -> list[Need]:
    """The mint, another super peer, and a relay of each ring."""
    c, others, decisions = costs, network.others, decisions_per_s(costs, network)
    mesh_us = mesh_bytes = 0.0
    if others:
        mesh_us = decisions * c.decision_us.at(others) + c.idle_us_per_s.at(others)
        mesh_bytes = decisions * c.decision_bytes.at(others) + c.idle_bytes_per_s.at(others)
    by_link, by_client = (c.forward_bytes, c.answer_bytes), (c.client_up_bytes, c.client_down_bytes)

    def need(role: str, nodes: int, ring: int, share: float) -> Need:
        """`share` of all payments pass through it, on their way up."""
        is_mint, links = role == "mint", network.relays_of(ring)
        links += others if is_mint else 0
        up, down = by_link if links and network.pays_by_links else by_client
        bytes_in, bytes_out = share * up, share * down + links * c.feed_bytes
        if not is_mint:
            bytes_in += c.feed_bytes + share * c.answer_bytes
            bytes_out += share * c.forward_bytes
        cpu_us = (c.mint_us if is_mint else c.follow_us) + links * c.feed_us
        # A relay has no votes to hear, and checks each certificate's signatures instead.
        steady_us = decisions * network.super_peers * c.verify_us if ring else mesh_us
        steady_bytes = 0 if ring else mesh_bytes
        activity = share * c.activity_bytes if network.pays_by_links else 0
        kept = c.ledger_bytes + c.index_bytes + activity
        return Need(
            role=role,
            nodes=nodes,
            cores=(rate * cpu_us + steady_us) / 1e6,
            bytes_in=rate * bytes_in + steady_bytes,
            bytes_out=rate * bytes_out + steady_bytes,
            bytes_kept=rate * kept,
            bytes_written=rate * (kept + SNAPSHOT_SHARE * c.ledger_bytes),
        )

    share = network.busiest_share if network.pays_by_links else 0
    roles = [need("mint", 1, 0, 1)]
    if others:
        roles.append(need("super peer", others, 0, share))
    for ring in range(1, network.rings + 1):
        nodes = network.super_peers * network.fan_out**ring
        passing = share / network.fan_out ** (ring if others else ring - 1)
        roles.append(need(f"ring {ring} relay", nodes, ring, passing))
    return roles


def reach(use: Callable[[float], float], limit: float) -> float:
    """The rate at which `use`, a straight line, comes to `limit`."""
    steady, each = use(0), use(1) - use(0)
    return max((limit - steady) / each, 0) if each > 0 else math.inf


def hardware_ceilings(costs: Costs, network: Network, host: Host) -> list[Ceiling]:
    resources: list[tuple[str, Callable[[Need], float], float]] = [
        ("cores", lambda need: need.cores, host.cores),
        ("network out", lambda need: need.bytes_out, host.network_gbit_s * 1e9 / 8),
        ("network in", lambda need: need.bytes_in, host.network_gbit_s * 1e9 / 8),
        ("disk", lambda need: need.bytes_written, host.disk_mb_s * 1e6),
    ]

    def ceiling(at: int, role: str, name: str, of: Callable[[Need], float], has: float) -> Ceiling:
        rate = reach(lambda rate: of(needs(costs, network, rate)[at]), has)
        return Ceiling(f"{role}: {name}", rate, is_hardware=True)

    roles = list(enumerate(needs(costs, network, 0)))
    return [ceiling(at, need.role, *each) for each in resources for at, need in roles]


def design_ceilings(costs: Costs, network: Network) -> list[Ceiling]:
    rates = {"mint: the serial stage": 1e6 / costs.serial_us}
    if network.mint_links:
        # A link is one task, so it never has more than one of the threads.
        threads = min(network.link_threads, network.mint_links)
        feeds_us = network.mint_links * costs.feed_us
        rates[f"mint: {threads} threads write every link's feed"] = threads * 1e6 / feeds_us
    if network.mint_links and network.pays_by_links:
        share = network.busiest_share
        rates["mint: one core judges a link's payments"] = 1e6 / costs.mint_us / share
        round_trip_s = 2 * network.hop_s + finality_s(costs, network)
        if round_trip_s:
            rates["a link's unanswered payments"] = UNANSWERED_PER_LINK / round_trip_s / share
    if network.others:
        name = f"entries not yet final, at --max-tail {network.max_tail:,}"
        rates[name] = network.max_tail / finality_s(costs, network)
    return [Ceiling(name, rate, is_hardware=False) for name, rate in rates.items()]


def ceilings(costs: Costs, network: Network, host: Host) -> list[Ceiling]:
    """Lowest first, so the first is the first bottleneck."""
    every = hardware_ceilings(costs, network, host) + design_ceilings(costs, network)
    return sorted(every, key=lambda ceiling: ceiling.rate)
