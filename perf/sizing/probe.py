"""What running nodes use while `coopmint bench` pays at one of them.

The benchmark funds its payments first, and that must not count. So it connects through a
tap, which reads every meter before it lets a connection in, and again once none is open.
The load's connections are the last, and it sends nothing until they are all made.
"""

import socket
import threading
import time
from contextlib import suppress
from dataclasses import dataclass

from .cluster import LOOPBACK, PATIENCE_S, Node, Rig, Sockets, sockets, wait_until
from .costs import Failure

FOLDERS = ["ledger", "index", "activity"]
# Nodes are quiet once they use under a tenth of a core each, for this long.
QUIET_S = 0.1
MAX_SETTLING_S = 3


@dataclass(frozen=True)
class Reading:
    """Every meter of every node, at one time."""

    time_s: float
    decisions: int
    cpu_us: list[int]
    links: list[Sockets]
    disk: dict[str, int]

    @staticmethod
    def of(nodes: list[Node]) -> "Reading":
        statuses, links = [node.status() for node in nodes], sockets(nodes)
        return Reading(
            time_s=time.monotonic(),
            decisions=statuses[0].get("decision", 0),
            cpu_us=[status["cpu_us"] for status in statuses],
            links=[links.get(node.pid, {}) for node in nodes],
            disk={folder: nodes[0].disk_bytes(folder) for folder in FOLDERS},
        )


@dataclass(frozen=True)
class Usage:
    """The difference of two readings. Lists are by node, and the disk is the mint's."""

    seconds: float
    decisions: int
    cpu_us: list[int]
    sent: list[int]
    received: list[int]
    disk: dict[str, int]

    @staticmethod
    def between(first: Reading, last: Reading) -> "Usage":
        def moved(way: int) -> list[int]:
            # Only links are open at both times: clients come and go in between.
            return [
                sum(new[link][way] - old[link][way] for link in old.keys() & new.keys())
                for old, new in zip(first.links, last.links, strict=True)
            ]

        return Usage(
            seconds=last.time_s - first.time_s,
            decisions=last.decisions - first.decisions,
            cpu_us=[new - old for old, new in zip(first.cpu_us, last.cpu_us, strict=True)],
            sent=moved(0),
            received=moved(1),
            disk={folder: last.disk[folder] - first.disk[folder] for folder in FOLDERS},
        )


@dataclass(frozen=True)
class Run:
    """One load. It lasts until every node has every payment, and knows that it is final."""

    payments: int
    seconds: float
    client_up: int
    client_down: int
    usage: Usage


def catch_up(nodes: list[Node]) -> None:
    size = nodes[0].status()["log_size"]
    wait_until("the followers", lambda: all(n.status()["final_size"] >= size for n in nodes))


def quieten(nodes: list[Node]) -> None:
    """Lets work off the ack path finish, so that it is charged to the right load."""

    def cpu_us() -> int:
        return sum(node.status()["cpu_us"] for node in nodes)

    deadline, before = time.monotonic() + MAX_SETTLING_S, cpu_us()
    while time.monotonic() < deadline:
        time.sleep(QUIET_S)
        before, used = (now := cpu_us()), now - before
        if used < len(nodes) * QUIET_S * 1e6 / 10:
            return


class Tap:
    """Passes connections on to `entry`, and counts their bytes."""

    def __init__(self, nodes: list[Node], entry: Node) -> None:
        self.nodes, self.entry = nodes, entry
        self.listener = socket.create_server((LOOPBACK, 0))
        self.lock = threading.Lock()
        self.pumps: list[threading.Thread] = []
        self.open_pumps = 0
        self.moved = [0, 0]
        self.first: Reading | None = None
        self.end: tuple[float, Reading] | None = None

    def serve(self) -> None:
        with suppress(OSError):
            while True:
                self.admit(self.listener.accept()[0])

    def admit(self, client: socket.socket) -> None:
        with self.lock:
            if not self.open_pumps:
                catch_up(self.nodes)
                quieten(self.nodes)
            self.first, self.end, self.moved = Reading.of(self.nodes), None, [0, 0]
            self.open_pumps += 2
        node = socket.create_connection((LOOPBACK, self.entry.port))
        for way, (source, sink) in enumerate([(client, node), (node, client)]):
            sink.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            self.pumps.append(
                threading.Thread(target=self.pump, args=(source, sink, way), daemon=True)
            )
            self.pumps[-1].start()

    def pump(self, source: socket.socket, sink: socket.socket, way: int) -> None:
        moved = 0
        with suppress(OSError):
            while data := source.recv(1 << 18):
                sink.sendall(data)
                moved += len(data)
        with suppress(OSError):
            sink.shutdown(socket.SHUT_WR)
        with self.lock:
            self.moved[way] += moved
            self.open_pumps -= 1
            if not self.open_pumps:
                catch_up(self.nodes)
                caught_up_s = time.monotonic()
                quieten(self.nodes)
                self.end = (caught_up_s, Reading.of(self.nodes))


def load(rig: Rig, nodes: list[Node], entry: Node, *flags: str | int) -> Run:
    """Pays at `entry`, as `flags` say. The first of `nodes` is the mint."""
    tap, mint = Tap(nodes, entry), nodes[0]
    server = threading.Thread(target=tap.serve, daemon=True)
    server.start()
    try:
        figures = rig.bench(
            *["--node", f"{LOOPBACK}:{tap.listener.getsockname()[1]}"],
            *["--rpc", f"{LOOPBACK}:{mint.rpc_port}", "--cookie", str(mint.data_dir / ".cookie")],
            *flags,
        )
    finally:
        tap.listener.shutdown(socket.SHUT_RDWR)
        tap.listener.close()
    for thread in [server, *tap.pumps]:
        thread.join(PATIENCE_S)
    if tap.first is None or tap.end is None:
        raise Failure("the nodes could not be read around the load")
    (end_s, last), (up, down) = tap.end, tap.moved
    return Run(figures["acked"], end_s - tap.first.time_s, up, down, Usage.between(tap.first, last))


def idle(nodes: list[Node], seconds: float) -> Usage:
    first = Reading.of(nodes)
    time.sleep(seconds)
    return Usage.between(first, Reading.of(nodes))
