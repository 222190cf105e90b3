"""The model's arithmetic, against sums done by hand."""

import re
from dataclasses import replace
from unittest import TestCase

from .. import compare, model
from ..measure import ROOT
from ..model import Host, Network
from ..probe import Run, Usage
from . import sample

COSTS = sample.costs()
LARGE = Host(cores=1e4, network_gbit_s=1e4, disk_mb_s=1e6)


def ceiling(network: Network, words: str) -> float:
    (rate,) = [each.rate for each in model.ceilings(COSTS, network, LARGE) if words in each.name]
    return rate


class Needs(TestCase):
    def test_a_lone_mint_pays_only_for_its_payments(self) -> None:
        (mint,) = model.needs(COSTS, compare.on_one_machine(1, 0), 100_000)
        self.assertEqual((mint.cores, mint.bytes_in, mint.bytes_out), (5, 22e6, 10e6))
        self.assertEqual((mint.bytes_kept, mint.bytes_written), (42e6, 62e6))

    def test_the_mint_feeds_every_super_peer_and_everyone_verifies_everything(self) -> None:
        idle, busy = (model.needs(COSTS, Network(), rate) for rate in [0, 1e6])
        self.assertEqual([need.nodes for need in busy], [1, 99, 1000, 10_000])
        cores = [round(b.cores - a.cores, 6) for a, b in zip(idle, busy, strict=True)]
        self.assertEqual(cores, [50 + 109 * 0.5, 45 + 10 * 0.5, 45 + 10 * 0.5, 45])
        self.assertAlmostEqual((busy[0].bytes_out - idle[0].bytes_out) / 1e6, 109 * 300 + 110)
        self.assertAlmostEqual((busy[1].bytes_out - idle[1].bytes_out) / 1e6, 3000 + 3.4)
        self.assertAlmostEqual(busy[3].bytes_in / 1e6, 300 + (220 + 110) / 10_000)

    def test_each_decision_costs_every_super_peer_the_votes_of_all_others(self) -> None:
        decisions = 1 / (0.15 + 0.0208)
        self.assertAlmostEqual(model.decisions_per_s(COSTS, Network()), decisions)
        peer = model.needs(COSTS, Network(), 0)[1]
        self.assertAlmostEqual(peer.cores, decisions * 0.0208 + 0.0099)
        self.assertAlmostEqual(peer.bytes_out, decisions * 99_000 + 198_000)


class Ceilings(TestCase):
    def test_the_first_bottleneck_follows_the_host(self) -> None:
        for host, name in [
            (replace(LARGE, cores=2), "mint: cores"),
            (replace(LARGE, network_gbit_s=1), "mint: network out"),
            (replace(LARGE, disk_mb_s=10), "mint: disk"),
            (LARGE, "mint: 2 threads write every link's feed"),
        ]:
            self.assertEqual(model.ceilings(COSTS, Network(), host)[0].name, name)

    def test_at_a_hardware_ceiling_the_need_is_what_the_host_has(self) -> None:
        first = model.ceilings(COSTS, Network(), replace(LARGE, cores=2))[0]
        self.assertAlmostEqual(model.needs(COSTS, Network(), first.rate)[0].cores, 2)

    def test_a_host_too_small_for_the_votes_alone_takes_no_payments(self) -> None:
        self.assertEqual(model.ceilings(COSTS, Network(), Host(cores=0.05))[0].rate, 0)

    def test_the_limits_of_the_design(self) -> None:
        self.assertEqual(ceiling(Network(), "serial"), 2e6)
        self.assertAlmostEqual(ceiling(Network(), "feed"), 2e6 / 54.5)
        self.assertAlmostEqual(ceiling(Network(link_threads=500), "feed"), 2e6)
        self.assertEqual(ceiling(Network(), "judges"), 100 * 20_000)
        self.assertEqual(ceiling(Network(skew=10), "judges"), 10 * 20_000)
        self.assertEqual(ceiling(Network(skew=1000), "judges"), 20_000)
        self.assertAlmostEqual(ceiling(Network(), "final"), 100_000 / (0.125 + 0.1708 + 0.1708))


class Comparing(TestCase):
    def test_nodes_on_one_machine_share_its_cores(self) -> None:
        usage = Usage(1, 0, [1_010_000, 450_000], [3_000_000, 0], [0, 3_000_000], {})
        run = Run(payments=10_000, seconds=0.5, client_up=0, client_down=1_000_000, usage=usage)
        rate, *rest = compare.compare(COSTS, "", compare.on_one_machine(1, 1), run)
        self.assertAlmostEqual(rate.modelled, 2e6 / (50 + 0.5 + 45))
        self.assertEqual(rate.measured, 20_000)
        self.assertEqual([round(each.error, 6) for each in rest], [-0.5, 0, 0])


class Constants(TestCase):
    def test_they_are_the_programs_own(self) -> None:
        unanswered_mib = model.UNANSWERED_PER_LINK * ((128 << 10) // 256) >> 20
        gap_ms, report_ms = model.DECISION_GAP_S * 1e3, model.REPORT_GAP_S * 1e3
        for folder, pattern in [
            ("finality/src", rf"const GAPS: .*from_millis\({gap_ms:.0f}\)\];"),
            ("finality/src", rf"const REPORT_GAP: .*from_millis\({report_ms:.0f}\);"),
            ("src", rf"default_value_t = {model.DEFAULT_MAX_TAIL:_}\)\]\n.*\n.* max_tail: "),
            (
                "engine/src",
                rf"const MAX_TAIL: u64 = 1 << {model.LARGEST_MAX_TAIL.bit_length() - 1};",
            ),
            ("engine/src", rf"max\({1 / model.SNAPSHOT_SHARE:.0f} \* archive.file_len\)"),
            ("src", rf"const RUNTIME_THREADS: usize = {model.RUNTIME_THREADS};"),
            ("relay/src", rf"const MAX_COST: usize = {unanswered_mib} << 20;"),
            ("relay/src", r"(?s)const MAX_LEN: usize = 128 << 10;.*const MAX_COUNT: usize = 256;"),
        ]:
            sources = (path.read_text("utf-8") for path in (ROOT / folder).rglob("*.rs"))
            self.assertTrue(any(re.search(pattern, text) for text in sources), pattern)
