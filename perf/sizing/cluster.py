"""Real nodes on loopback, and what they have used so far."""

import ctypes
import http.client
import json
import re
import signal
import subprocess
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from .costs import Failure, Json

LOOPBACK = "127.0.0.1"
PATIENCE_S = 120
PR_SET_PDEATHSIG = 1
# No run fills a block, and the mint moves only at midnight UTC.
CHAIN_FLAGS = ["--max-block-weight", str(10**12), "--block-interval", "manual"]
TERM_FLAGS = ["--term", "1d"]

# A connection by its local and its remote port, with the bytes sent and received.
Sockets = dict[tuple[int, int], tuple[int, int]]


def wait_until(what: str, holds: Callable[[], bool]) -> None:
    deadline = time.monotonic() + PATIENCE_S
    while not holds():
        if time.monotonic() > deadline:
            raise Failure(f"gave up waiting for {what}")
        time.sleep(0.02)


@dataclass(frozen=True)
class Node:
    data_dir: Path
    pid: int
    port: int
    rpc_port: int

    @staticmethod
    def of(data_dir: Path) -> "Node":
        ready = json.loads((data_dir / "node.json").read_bytes())
        port, rpc_port = (int(ready[key].rpartition(":")[2]) for key in ["listen", "rpc_listen"])
        return Node(data_dir, ready["pid"], port, rpc_port)

    def status(self) -> Json:
        connection = http.client.HTTPConnection(LOOPBACK, self.rpc_port, timeout=PATIENCE_S)
        try:
            connection.request("GET", "/api/status")
            status: Json = json.load(connection.getresponse())
            return status
        finally:
            connection.close()

    def disk_bytes(self, folder: str) -> int:
        """Blocks in use, so that a sparse file counts for what it holds."""
        total = 0
        for path in (self.data_dir / folder).rglob("*"):
            with suppress(FileNotFoundError):
                total += path.stat().st_blocks * 512
        return total


def parse_sockets(listing: str) -> dict[int, Sockets]:
    """Each process's connections, from what `ss -HOtinp state established` prints."""
    found: dict[int, Sockets] = {}
    for line in listing.splitlines():
        if match := re.search(r":(\d+)\s+\S+:(\d+)\s+users:.*?pid=(\d+)", line):
            local, remote, pid = map(int, match.groups())
            counts = dict(re.findall(r"\bbytes_(acked|received):(\d+)", line))
            sent, received = (int(counts.get(key, 0)) for key in ["acked", "received"])
            found.setdefault(pid, {})[local, remote] = (sent, received)
    return found


def sockets(nodes: list[Node]) -> dict[int, Sockets]:
    """The kernel's counts for the connections to the nodes' payment ports: TCP's payload."""
    ports = " or ".join(f"sport = :{node.port} or dport = :{node.port}" for node in nodes)
    command = ["ss", "-HOtinp", "state", "established", f"( {ports} )"]
    return parse_sockets(subprocess.run(command, check=True, capture_output=True, text=True).stdout)


@dataclass(frozen=True)
class Rig:
    """How to run nodes: the program, the disk for their folders, and the payments' kind."""

    binary: Path
    disk: Path | None
    kind: str

    @contextmanager
    def process(self, arguments: list[str], ready: Path) -> Iterator[None]:
        """Runs the program from when it has written `ready`. It never outlives this one."""
        prctl = ctypes.CDLL(None).prctl
        with tempfile.TemporaryFile("w+") as log:
            child = subprocess.Popen(
                [self.binary, *arguments],
                stdout=log,
                stderr=log,
                preexec_fn=lambda: prctl(PR_SET_PDEATHSIG, signal.SIGTERM),
            )
            try:
                wait_until("a node", lambda: ready.exists() or child.poll() is not None)
                if child.poll() is not None:
                    log.seek(0)
                    raise Failure(f"coopmint {arguments[0]} has exited:\n{log.read()}")
                yield
            finally:
                child.terminate()
                try:
                    child.wait(PATIENCE_S)
                except subprocess.TimeoutExpired:
                    child.kill()
                    child.wait()

    @contextmanager
    def lone_mint(self, relays: int, flags: tuple[str, ...] = ()) -> Iterator[list[Node]]:
        """A mint, then the relays that follow it."""
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(dir=self.disk)))
            nodes: list[Node] = []
            for data_dir in (folder / f"node-{at}" for at in range(1 + relays)):
                arguments = ["run", "--data-dir", str(data_dir), "--no-pin", *CHAIN_FLAGS, *flags]
                arguments += ["--listen", f"{LOOPBACK}:0", "--rpc-listen", f"{LOOPBACK}:0"]
                arguments += ["--upstream", f"{LOOPBACK}:{nodes[0].port}"] if nodes else []
                stack.enter_context(self.process(arguments, data_dir / "node.json"))
                nodes.append(Node.of(data_dir))
            yield nodes

    @contextmanager
    def backbone(self, super_peers: int) -> Iterator[list[Node]]:
        """A devnet's mint, then its other super peers."""
        with tempfile.TemporaryDirectory(dir=self.disk) as folder:
            listing = Path(folder, "devnet.json")
            arguments = ["devnet", "--dir", folder, "--super-peers", str(super_peers)]
            with self.process([*arguments, "--relays", "0", *CHAIN_FLAGS, *TERM_FLAGS], listing):
                listed = json.loads(listing.read_bytes())["nodes"]
                nodes = [Node.of(Path(node["data_dir"])) for node in listed]
                yield sorted(nodes, key=lambda node: node.status()["role"] != "mint")

    def bench(self, *arguments: str | int) -> Json:
        return json_of([str(self.binary), "bench", "--kind", self.kind, *map(str, arguments)])


def json_of(command: list[str], cwd: Path | None = None) -> Json:
    """What a benchmark prints when it is given `--json`."""
    done = subprocess.run([*command, "--json"], capture_output=True, text=True, cwd=cwd)
    if done.returncode:
        raise Failure(f"{' '.join(command)} failed:\n{done.stderr}")
    figures: Json = json.loads(done.stdout)
    return figures
