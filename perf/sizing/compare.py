"""The model against new runs that fit on this machine. None of them is one of its inputs."""

from dataclasses import dataclass

from . import model, probe, report
from .cluster import Rig
from .costs import Costs
from .model import Network

# Deep enough that waiting for decisions does not hold the load back.
WINDOW = 4096


def on_one_machine(super_peers: int, relays: int) -> Network:
    return Network(super_peers, fan_out=relays, rings=min(relays, 1), hop_s=0, pays_by_links=False)


NETWORKS = {
    "A lone mint": on_one_machine(1, 0),
    "A mint and a relay": on_one_machine(1, 1),
    "Four super peers": on_one_machine(4, 0),
}


@dataclass(frozen=True)
class Comparison:
    run: str
    what: str
    modelled: float
    measured: float

    @property
    def error(self) -> float:
        return self.modelled / self.measured - 1


def compare(costs: Costs, name: str, network: Network, run: probe.Run) -> list[Comparison]:
    """All nodes share the machine's cores, so the peak is where their sum uses those up."""

    def cores(rate: float) -> float:
        return sum(need.nodes * need.cores for need in model.needs(costs, network, rate))

    peak, usage = model.reach(cores, costs.cores), run.usage
    if not peak:
        return [Comparison(name, "payments a second", 0, run.payments / run.seconds)]
    mint, *followers = model.needs(costs, network, peak)
    rows = [
        ("payments a second", peak, run.payments / run.seconds),
        ("the mint's µs a payment", mint.cores * 1e6 / peak, usage.cpu_us[0] / run.payments),
        (
            "the mint's bytes out a payment",
            mint.bytes_out / peak,
            (usage.sent[0] + run.client_down) / run.payments,
        ),
    ]
    for follower in followers:
        measured = sum(usage.cpu_us[1:]) / follower.nodes / run.payments
        rows.append(("a follower's µs a payment", follower.cores * 1e6 / peak, measured))
    return [Comparison(name, *row) for row in rows]


def run_all(costs: Costs, rig: Rig, txs: int) -> list[Comparison]:
    comparisons = []
    for name, network in NETWORKS.items():
        lone, backbone = rig.lone_mint(network.fan_out), rig.backbone(network.super_peers)
        with backbone if network.others else lone as nodes:
            run = probe.load(rig, nodes, nodes[0], "--txs", txs, "--window", WINDOW)
        comparisons += compare(costs, name, network, run)
    return comparisons


def markdown(comparisons: list[Comparison]) -> str:
    rows: list[tuple[str | float, ...]] = [
        (each.run, each.what, each.modelled, each.measured, f"{each.error:+.0%}")
        for each in comparisons
    ]
    return report.table(["run", "what", "modelled", "measured", "error"], rows)
