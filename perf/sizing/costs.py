"""What a payment and a decision cost, read from the JSON of one machine's measurements.

Nothing here has a default: a figure that was not measured is an error.
"""

import json
import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

Json = dict[str, Any]
MIB = 1 << 20


class Failure(Exception):
    """Something that the user can put right, in words for them."""


@dataclass(frozen=True)
class Line:
    """A super peer's cost that grows with the number of other super peers."""

    base: float
    per_peer: float

    @staticmethod
    def through(small: tuple[int, float], large: tuple[int, float], least: float = 0) -> "Line":
        """From two (others, cost) points. Noise cannot take the slope below `least`."""
        slope = max((large[1] - small[1]) / (large[0] - small[0]), least)
        return Line(max(large[1] - slope * large[0], 0), slope)

    def at(self, others: int) -> float:
        return self.base + self.per_peer * others


@dataclass(frozen=True)
class Costs:
    """Microseconds of CPU and bytes, for one payment unless the name says otherwise."""

    sigverify: str
    kind: str
    cores: int
    verify_us: float
    mint_us: float
    follow_us: float
    feed_us: float
    serial_us: float
    client_up_bytes: float
    client_down_bytes: float
    forward_bytes: float
    answer_bytes: float
    feed_bytes: float
    ledger_bytes: float
    index_bytes: float
    activity_bytes: float
    coin_bytes: float
    snapshot_coin_bytes: float
    decision_us: Line
    decision_bytes: Line
    idle_us_per_s: Line
    idle_bytes_per_s: Line


class Figures:
    """One JSON object, whose errors name its file."""

    def __init__(self, source: Path, fields: object) -> None:
        if not isinstance(fields, dict):
            raise Failure(f"{source} does not hold the expected object")
        self.source, self.fields = source, fields

    @staticmethod
    def read(folder: Path, name: str) -> "Figures":
        path = folder / f"{name}.json"
        try:
            figures = Figures(path, json.loads(path.read_bytes()))
        except (OSError, ValueError) as error:
            raise Failure(f"cannot read {path}: {error}. Run `perf/capacity measure`") from error
        if figures.fields.get("rejected") or figures.fields.get("lost"):
            raise Failure(f"{path} is of a run that rejected or lost payments")
        return figures

    def number(self, key: str) -> float:
        value = self.fields.get(key)
        if not isinstance(value, int | float) or not math.isfinite(value):
            raise Failure(f"{self.source} has no number `{key}`")
        return float(value)

    def positive(self, key: str) -> float:
        if self.number(key) <= 0:
            raise Failure(f"`{key}` in {self.source} is not above zero: measure a larger run")
        return self.number(key)

    def rows(self, key: str) -> list["Figures"]:
        rows = self.fields.get(key)
        if not isinstance(rows, list) or len(rows) < 2:
            raise Failure(f"{self.source} has no two rows of `{key}`")
        return [Figures(self.source, row) for row in rows]


def shared(key: str, files: list[Figures]) -> str:
    """The value of `key`, on which all the files that have it must agree."""
    values = {str(file.fields[key]) for file in files if key in file.fields}
    if len(values) != 1:
        raise Failure(f"the measurements must have one `{key}`, not {sorted(values)}")
    return values.pop()


def load(folder: Path) -> Costs:
    names = ["payments", "follower", "fan-out", "coins", "scaling", "traffic", "mesh"]
    files = [Figures.read(folder, name) for name in names]
    payments, follower, fan_out, coins, scaling, traffic, mesh = files
    verify_us, count = payments.positive("libsecp_verify_us"), coins.positive("coins")
    small, *_, large = mesh.rows("backbones")

    def line(key: str, least: float = 0) -> Line:
        a, b = ((int(row.positive("super_peers")) - 1, row.number(key)) for row in (small, large))
        if a[0] >= b[0]:
            raise Failure(f"the backbones in {mesh.source} must rise in size")
        return Line.through(a, b, least)

    return Costs(
        sigverify=shared("sigverify", files),
        kind=shared("kind", files),
        cores=int(payments.positive("cores")),
        verify_us=verify_us,
        mint_us=payments.positive("node_cpu_us_per_tx"),
        follow_us=follower.positive("follower_cpu_us_per_tx"),
        feed_us=fan_out.positive("cpu_us_per_subscriber"),
        serial_us=scaling.rows("runs")[-1].positive("serial_us"),
        client_up_bytes=traffic.positive("client_up_bytes"),
        client_down_bytes=traffic.positive("client_down_bytes"),
        forward_bytes=traffic.positive("forward_bytes"),
        answer_bytes=traffic.positive("answer_bytes"),
        feed_bytes=traffic.positive("feed_bytes"),
        ledger_bytes=traffic.positive("ledger_bytes"),
        index_bytes=traffic.number("index_bytes"),
        activity_bytes=traffic.number("activity_bytes"),
        # Less the empty process, which would swamp a small run.
        coin_bytes=(coins.positive("anon_mib") - coins.number("empty_anon_mib")) * MIB / count,
        snapshot_coin_bytes=coins.positive("snapshot_mib") * MIB / count,
        # Each other super peer casts two votes, which libsecp256k1 checks one by one.
        decision_us=line("decision_us", least=2 * verify_us),
        decision_bytes=line("decision_bytes"),
        idle_us_per_s=line("idle_us_per_s"),
        idle_bytes_per_s=line("idle_bytes_per_s"),
    )
