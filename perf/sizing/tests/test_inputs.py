"""Reading measurements, and what the command prints from them."""

import io
import json
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from tempfile import TemporaryDirectory
from unittest import TestCase

from ..cli import main
from ..cluster import parse_sockets
from ..costs import Failure, Json, Line
from ..probe import FOLDERS, Reading, Usage
from . import sample


class Costs(TestCase):
    def test_they_follow_from_the_files(self) -> None:
        costs = sample.costs()
        self.assertEqual((costs.coin_bytes, costs.serial_us), (100, 0.5))
        self.assertEqual(costs.decision_us, Line(1000, 200))

    def test_a_peers_votes_never_cost_less_than_their_signatures(self) -> None:
        costs = sample.costs(payments={"libsecp_verify_us": 150})
        self.assertEqual(costs.decision_us, Line(500, 300))

    def test_unfit_figures_are_refused(self) -> None:
        cases: list[tuple[dict[str, Json], str]] = [
            ({"payments": {"node_cpu_us_per_tx": None}}, "payments.json has no number"),
            ({"payments": {"node_cpu_us_per_tx": float("nan")}}, "payments.json has no number"),
            ({"payments": {"lost": 1}}, "rejected or lost"),
            ({"fan-out": {"cpu_us_per_subscriber": -0.1}}, "not above zero"),
            ({"follower": {"sigverify": "ifma"}}, "one `sigverify`"),
            ({"mesh": {"backbones": [sample.backbone(4)] * 2}}, "must rise"),
            ({"scaling": {"runs": []}}, "no two rows"),
        ]
        for changes, words in cases:
            with self.assertRaisesRegex(Failure, words):
                sample.costs(**changes)


class Meters(TestCase):
    def test_sockets_are_read_by_process(self) -> None:
        listing = (
            '0 0 127.0.0.1:20 127.0.0.1:41 users:(("coopmint",pid=7,fd=9)) cubic wscale:7,7 '
            "bytes_sent:130 bytes_retrans:10 bytes_acked:120 bytes_received:50 segs_out:3\n"
            '0 0 127.0.0.1:41 127.0.0.1:20 users:(("coopmint",pid=8,fd=5)) cubic bytes_acked:1\n'
        )
        self.assertEqual(parse_sockets(listing), {7: {(20, 41): (120, 50)}, 8: {(41, 20): (1, 0)}})

    def test_only_connections_that_last_are_links(self) -> None:
        disk = dict.fromkeys(FOLDERS, 0)
        first = Reading(0, 0, [5], [{(1, 2): (10, 20), (1, 3): (99, 99)}], disk)
        last = Reading(1, 4, [8], [{(1, 2): (15, 27), (1, 4): (99, 99)}], disk)
        self.assertEqual(Usage.between(first, last), Usage(1, 4, [3], [5], [7], disk))


class Command(TestCase):
    def model(self, *flags: str, measured: bool = True) -> tuple[int, str]:
        output = io.StringIO()
        with TemporaryDirectory() as folder, redirect_stdout(output), redirect_stderr(output):
            if measured:
                sample.write(Path(folder))
            return main(["model", folder, *flags]), output.getvalue()

    def test_the_report_is_labelled_and_names_the_first_bottleneck(self) -> None:
        status, text = self.model("--link-threads=64")
        self.assertEqual(status, 0)
        self.assertTrue(text.startswith("**Modelled, not measured.**"))
        self.assertIn("modelled: 100,000 a second", text)
        self.assertIn("modelled: 1,000,000 a second", text)
        self.assertIn("First bottleneck (modelled): mint: network out, at 95,200 a second", text)

    def test_json_keeps_the_measured_apart_from_the_modelled(self) -> None:
        figures = json.loads(self.model("--json", "--super-peers=1", "--rings=0")[1])
        self.assertEqual(list(figures), ["measured", "assumed", "modelled"])
        self.assertEqual(figures["modelled"]["first_bottleneck"]["name"], "mint: the serial stage")

    def test_nothing_is_modelled_without_measurements(self) -> None:
        status, text = self.model(measured=False)
        self.assertEqual(status, 1)
        self.assertIn("payments.json", text)
