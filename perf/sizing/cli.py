"""The command line of `perf/capacity`."""

import json
import math
import os
import shutil
import subprocess
import sys
from argparse import ArgumentDefaultsHelpFormatter, ArgumentParser, ArgumentTypeError, Namespace
from collections.abc import Callable
from pathlib import Path

from . import compare, costs, measure, report
from .cluster import Rig
from .costs import Failure
from .model import LARGEST_MAX_TAIL, Host, Network


def within(kind: type[float], least: float, most: float = 1e12) -> Callable[[str], float]:
    def number(text: str) -> float:
        if not least <= kind(text) <= most:
            raise ArgumentTypeError(f"expected a number from {least} to {math.floor(most)}")
        return kind(text)

    return number


def parser() -> ArgumentParser:
    root = ArgumentParser(prog="perf/capacity", description="See docs/capacity.md.")
    commands = root.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, run: Callable[[Namespace], None], text: str) -> ArgumentParser:
        sub = commands.add_parser(name, help=text, formatter_class=ArgumentDefaultsHelpFormatter)
        sub.add_argument("folder", type=Path, help="where the measurements are kept")
        sub.set_defaults(run=run)
        return sub

    measuring = command("measure", run_measure, "take the measurements that the folder lacks")
    modelling = command("model", run_model, "print what a network needs, and what runs out")
    checking = command("check", run_check, "compare the model with new runs on this machine")
    for sub in measuring, checking:
        sub.epilog = "COOPMINT names the binary, if not a fresh release build."
        sub.add_argument("--txs", type=within(int, 100), default=40_000, help="payments a run")
        sub.add_argument("--dir", type=Path, help="a folder on the disk to be measured")
    add = measuring.add_argument
    add("--kind", choices=["p2wpkh", "p2tr", "mixed"], default="p2wpkh", help="the inputs spent")
    add("--scaling", type=Path, help="the scaling benchmark's binary, instead of `cargo bench`")
    add = checking.add_argument
    add("--tolerance", type=within(float, 0), default=35, help="the error that fails, in percent")

    add, network, host, size = modelling.add_argument, Network(), Host(), within(float, 0.001)
    add("--rate", type=size, nargs="+", default=[1e5, 1e6], help="payments a second")
    add("--super-peers", type=within(int, 1, 1000), default=network.super_peers, help="seats")
    add("--rings", type=within(int, 0, 8), default=network.rings, help="rings of relays")
    add("--fan-out", type=within(int, 1, 65535), default=network.fan_out, help="relays to a node")
    add("--hop-ms", type=within(float, 0), default=network.hop_s * 1e3, help="delay, one way")
    add("--skew", type=within(float, 1), default=network.skew, help="busiest link over the mean")
    tail = within(int, 1, LARGEST_MAX_TAIL)
    add("--max-tail", type=tail, default=network.max_tail, help="as for `coopmint run`")
    threads = within(int, 1)
    add("--link-threads", type=threads, default=network.link_threads, help="what if it had more")
    add("--cores", type=size, default=host.cores, help="a host's cores")
    add("--gbit", type=size, default=host.network_gbit_s, help="a host's Gbit/s, each way")
    add("--disk-mb", type=size, default=host.disk_mb_s, help="the MB/s that a host's disk writes")
    add("--json", action="store_true", help="print one JSON object")
    return root


def rig(args: Namespace, kind: str) -> Rig:
    if not shutil.which("ss"):
        raise Failure("ss is not installed: apt-get install iproute2")
    script = ["bash", "-c", 'source "$1" && coopmint_binary', "capacity"]
    found = subprocess.check_output([*script, measure.ROOT / "perf/common.sh"])
    return Rig(Path(os.fsdecode(found.strip())).resolve(), args.dir and args.dir.resolve(), kind)


def run_measure(args: Namespace) -> None:
    scaling = args.scaling and args.scaling.resolve()
    measure.measure(rig(args, args.kind), args.folder, args.txs, scaling)
    costs.load(args.folder)


def run_model(args: Namespace) -> None:
    network = Network(
        super_peers=args.super_peers,
        fan_out=args.fan_out,
        rings=args.rings,
        hop_s=args.hop_ms / 1e3,
        max_tail=args.max_tail,
        skew=args.skew,
        link_threads=args.link_threads,
    )
    inputs = costs.load(args.folder), network, Host(args.cores, args.gbit, args.disk_mb), args.rate
    print(json.dumps(report.as_json(*inputs)) if args.json else report.markdown(*inputs))


def run_check(args: Namespace) -> None:
    measured = costs.load(args.folder)
    comparisons = compare.run_all(measured, rig(args, measured.kind), args.txs)
    print(compare.markdown(comparisons))
    if misses := sum(abs(each.error) * 100 > args.tolerance for each in comparisons):
        raise Failure(f"{misses} of {len(comparisons)} are off by over {args.tolerance:g}%")


def main(arguments: list[str]) -> int:
    args = parser().parse_args(arguments)
    try:
        args.run(args)
    except (Failure, OSError, subprocess.CalledProcessError) as error:
        print(f"capacity: {error}", file=sys.stderr)
        return 1
    return 0
