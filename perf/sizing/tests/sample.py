"""Made-up measurements, in round numbers that can be followed by hand."""

import json
from pathlib import Path
from tempfile import TemporaryDirectory

from ..costs import Costs, Json, load


def backbone(super_peers: int) -> Json:
    others = super_peers - 1
    return {
        "super_peers": super_peers,
        "decision_us": 1000 + 200 * others,
        "decision_bytes": 1000 * others,
        "idle_us_per_s": 100 * others,
        "idle_bytes_per_s": 2000 * others,
    }


FILES: dict[str, Json] = {
    "payments": {
        "sigverify": "libsecp",
        "kind": "p2wpkh",
        "cores": 2,
        "libsecp_verify_us": 40,
        "node_cpu_us_per_tx": 50,
    },
    "follower": {"sigverify": "libsecp", "follower_cpu_us_per_tx": 45},
    "fan-out": {"cpu_us_per_subscriber": 0.5},
    "coins": {"coins": 1 << 20, "anon_mib": 120, "empty_anon_mib": 20, "snapshot_mib": 70},
    "scaling": {"runs": [{"serial_us": 0.4}, {"serial_us": 0.5}]},
    "traffic": {
        "client_up_bytes": 220,
        "client_down_bytes": 100,
        "forward_bytes": 230,
        "answer_bytes": 110,
        "feed_bytes": 300,
        "ledger_bytes": 400,
        "index_bytes": 20,
        "activity_bytes": 30,
    },
    "mesh": {"backbones": [backbone(2), backbone(6)]},
}


def write(folder: Path, **changes: Json) -> None:
    for name, figures in FILES.items():
        (folder / f"{name}.json").write_text(json.dumps(figures | changes.get(name, {})))


def costs(**changes: Json) -> Costs:
    with TemporaryDirectory() as folder:
        write(Path(folder), **changes)
        return load(Path(folder))
