"""Takes the measurements that the model reads: one JSON file each."""

import json
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import mean

from . import probe
from .cluster import Rig, json_of
from .costs import Json

ROOT = Path(__file__).resolve().parents[2]
BACKBONE_SIZES = [2, 6]
# So slow that nearly every payment has a decision to itself.
TRICKLE_PER_S = 10
TRICKLE_LEN = 30
IDLE_S = 2
COINS_PER_PAYMENT = 25
# Small steps, so that what is reserved on the disk is close to what is used.
FINE_STORAGE = ("--segment-size", "128KiB", "--index-batch", "1024")


def traffic(rig: Rig, txs: int) -> Json:
    """Bytes per payment. A client pays at one relay of a mint, and another only follows."""
    with rig.lone_mint(relays=2, flags=FINE_STORAGE) as nodes:
        run = probe.load(rig, nodes, nodes[1], "--txs", txs)
    _, entry, follower = run.usage.received
    totals = {
        "client_up": run.client_up,
        "client_down": run.client_down,
        "forward": run.usage.sent[1],
        "answer": entry - follower,
        "feed": follower,
        **run.usage.disk,
    }
    return {"kind": rig.kind} | {f"{key}_bytes": n / run.payments for key, n in totals.items()}


def backbone(rig: Rig, super_peers: int) -> Json:
    """What a super peer other than the mint spends on a decision, and on keeping in touch."""
    with rig.backbone(super_peers) as nodes:
        trickle = ["--txs", str(TRICKLE_LEN), "--rate", str(TRICKLE_PER_S), "--connections", "1"]
        busy = probe.load(rig, nodes, nodes[0], *trickle).usage
        idle = probe.idle(nodes, IDLE_S)
    idle_us, idle_bytes = mean(idle.cpu_us[1:]) / idle.seconds, mean(idle.sent[1:]) / idle.seconds
    return {
        "super_peers": super_peers,
        "decisions": busy.decisions,
        "decision_us": (mean(busy.cpu_us[1:]) - idle_us * busy.seconds) / busy.decisions,
        "decision_bytes": (mean(busy.sent[1:]) - idle_bytes * busy.seconds) / busy.decisions,
        "idle_us_per_s": idle_us,
        "idle_bytes_per_s": idle_bytes,
    }


def measure(rig: Rig, folder: Path, txs: int, scaling: Path | None) -> None:
    """Writes each file that `folder` lacks. `scaling` is that benchmark, if it is built."""
    disk = ["--dir", str(rig.disk)] if rig.disk else []

    def bench(scenario: str, count: int) -> Callable[[], Json]:
        return lambda: rig.bench("--scenario", scenario, "--txs", count, *disk)

    def serial_stage() -> Json:
        cargo = ["cargo", "bench", "--workspace", "--locked", "--bench", "scaling", "--"]
        flags = ["--txs", str(txs), "--rounds", "1", "--kind", rig.kind, *disk]
        return json_of(([str(scaling)] if scaling else cargo) + flags, cwd=ROOT)

    steps: dict[str, Callable[[], Json]] = {
        "payments": bench("payments", 2 * txs),
        "follower": bench("follower", txs),
        "fan-out": bench("fan-out", txs),
        "coins": bench("coins", COINS_PER_PAYMENT * txs),
        "traffic": lambda: traffic(rig, txs),
        "mesh": lambda: {"backbones": [backbone(rig, size) for size in BACKBONE_SIZES]},
        "scaling": serial_stage,
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, step in steps.items():
        path, start = folder / f"{name}.json", time.monotonic()
        if path.exists():
            print(f"{path}: kept", file=sys.stderr)
            continue
        path.write_text(json.dumps(step(), indent=2) + "\n")
        print(f"{path}: measured in {time.monotonic() - start:.0f} s", file=sys.stderr)
