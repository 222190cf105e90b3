"""The model's output, as Markdown or as JSON. Both say that it is modelled."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict

from . import model
from .costs import Costs, Json, Line
from .model import Ceiling, Host, Network

DAY_S = 86_400
CEILINGS_SHOWN = 12


def figure(value: float) -> str:
    """Three significant digits, which is more than the model deserves."""
    if 0 < value < 0.001:
        return "under 0.001"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.0f}" if abs(rounded) >= 100 else f"{rounded:g}"


def table(head: Sequence[str], rows: Iterable[Sequence[str | float]]) -> str:
    cells = [[cell if isinstance(cell, str) else figure(cell) for cell in row] for row in rows]
    lines = ["| " + " | ".join(row) + " |" for row in [head, *cells]]
    return "\n".join([lines[0], "|" + "---|" * len(head), *lines[1:]])


def inputs(c: Costs) -> str:
    def both(*values: float) -> str:
        return " and ".join(map(figure, values))

    def line(line: Line) -> str:
        return f"{figure(line.base)}, and {figure(line.per_peer)} for each other"

    rows: list[tuple[str, str | float]] = [
        ("One libsecp256k1 verification, µs", c.verify_us),
        ("A payment at the mint and at a follower, µs", both(c.mint_us, c.follow_us)),
        ("Of that, the serial stage, µs", c.serial_us),
        ("Feeding it to one follower, µs and bytes", both(c.feed_us, c.feed_bytes)),
        ("From a client and back, bytes", both(c.client_up_bytes, c.client_down_bytes)),
        ("Up a link and back, bytes", both(c.forward_bytes, c.answer_bytes)),
        ("In the ledger and in the index, bytes", both(c.ledger_bytes, c.index_bytes)),
        ("In the activity log, bytes", c.activity_bytes),
        ("A coin in memory and in a snapshot, bytes", both(c.coin_bytes, c.snapshot_coin_bytes)),
        ("A decision at one super peer, µs", line(c.decision_us)),
        ("The same, bytes sent", line(c.decision_bytes)),
        ("An idle super peer, µs a second", line(c.idle_us_per_s)),
    ]
    return table([f"measured: `{c.kind}` payments, `{c.sigverify}` signatures", "cost"], rows)


def at_rate(costs: Costs, network: Network, ceilings: list[Ceiling], rate: float) -> str:
    head = ["nodes", "cores", "in, Gbit/s", "out, Gbit/s", "disk, MB/s", "kept, TB a day"]
    rows: list[Sequence[str | float]] = [
        (
            need.role,
            f"{need.nodes:,}",
            need.cores,
            need.bytes_in * 8 / 1e9,
            need.bytes_out * 8 / 1e9,
            need.bytes_written / 1e6,
            need.bytes_kept * DAY_S / 1e12,
        )
        for need in model.needs(costs, network, rate)
    ]
    passed = [ceiling for ceiling in ceilings if ceiling.rate < rate]
    of_design = "; ".join(ceiling.name for ceiling in passed if not ceiling.is_hardware)
    verdict = "Over the assumed host." if any(each.is_hardware for each in passed) else ""
    verdict += f" Over limits that no larger host lifts: {of_design}." if of_design else ""
    growth = figure(rate * costs.coin_bytes * 3600 / 1e9)
    memory = f"If each payment adds a coin, memory grows by {growth} GB an hour."
    title = f"modelled: {rate:,.0f} a second"
    return f"{table([title, *head], rows)}\n\n{verdict.strip() or 'Within every ceiling.'} {memory}"


def markdown(costs: Costs, network: Network, host: Host, rates: list[float]) -> str:
    ceilings = model.ceilings(costs, network, host)
    first, of_design = ceilings[0], next(each for each in ceilings if not each.is_hardware)
    shown = [
        each for at, each in enumerate(ceilings) if at < CEILINGS_SHOWN or not each.is_hardware
    ]
    paragraphs = [
        "**Modelled, not measured.** Only the first table was measured, on one machine.",
        inputs(costs),
        f"Assumed: {network.super_peers} super peers, {network.rings} rings of relays with "
        f"{network.fan_out} to each node, {figure(network.hop_s * 1e3)} ms a hop, and a busiest "
        f"link with {figure(100 * network.busiest_share)}% of the payments.\nEach host has "
        f"{figure(host.cores)} of the measured cores, {figure(host.network_gbit_s)} Gbit/s each "
        f"way, and a disk that writes {figure(host.disk_mb_s)} MB/s.",
        *(at_rate(costs, network, ceilings, rate) for rate in rates),
        table(
            ["modelled: what runs out", "payments a second", "a larger host lifts it"],
            [(each.name, each.rate, "yes" if each.is_hardware else "no") for each in shown],
        ),
        f"**First bottleneck (modelled): {first.name}, at {figure(first.rate)} a second.**\n"
        f"The first that no larger host lifts is {of_design.name}, at {figure(of_design.rate)}.\n"
        f"An entry is final within {figure(model.finality_s(costs, network))} s, at "
        f"{figure(model.decisions_per_s(costs, network))} decisions a second. A billion coins "
        f"take {figure(costs.coin_bytes)} GB of every node's memory, and "
        f"{figure(costs.snapshot_coin_bytes)} GB in each snapshot.",
    ]
    return "\n\n".join(paragraphs)


def as_json(costs: Costs, network: Network, host: Host, rates: list[float]) -> Json:
    ceilings = [asdict(each) for each in model.ceilings(costs, network, host)]
    return {
        "measured": asdict(costs),
        "assumed": asdict(network) | asdict(host),
        "modelled": {
            "rates": [
                {"rate": rate, "needs": [asdict(n) for n in model.needs(costs, network, rate)]}
                for rate in rates
            ],
            "finality_s": model.finality_s(costs, network),
            "ceilings": ceilings,
            "first_bottleneck": ceilings[0],
        },
    }
