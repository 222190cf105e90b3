//! `coopmint bench` and `coopmint demo`, run as a user runs them. No test asserts a speed.

use std::fs;
use std::path::Path;
use std::process::{Child, Command, Output, Stdio};
use std::thread;
use std::time::{Duration, Instant};

use coopmint_bench::Shape;
use coopmint_devnet::{Devnet, Layout, Load, Mix, NodeProcess, Pace, Scratch, Target};
use serde_json::Value;

const BINARY: &str = env!("CARGO_BIN_EXE_coopmint");

/// Starts the binary with its temporary files in `scratch`.
fn start(scratch: &Scratch, arguments: &str) -> Child {
    let mut command = Command::new(BINARY);
    command.args(arguments.split_whitespace()).current_dir(scratch.path());
    command.env("TMPDIR", scratch.path()).stdout(Stdio::piped()).stderr(Stdio::piped());
    command.spawn().unwrap()
}

fn start_on(node: &NodeProcess, scratch: &Scratch, flags: &str) -> Child {
    fs::copy(node.data_dir().join(".cookie"), scratch.path().join("cookie")).unwrap();
    let (listen, rpc) = (node.listen(), node.rpc_listen());
    start(scratch, &format!("bench --json --node {listen} --rpc {rpc} --cookie cookie {flags}"))
}

fn succeed(child: Child) -> String {
    let Output { status, stdout, stderr } = child.wait_with_output().unwrap();
    assert!(status.success(), "{status}: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8(stdout).unwrap()
}

/// Runs a benchmark, which must leave nothing behind but its plot.
fn bench(flags: &str) -> Value {
    let scratch = Scratch::new(None).unwrap();
    let report = succeed(start(&scratch, &format!("bench --json --dir . {flags}")));
    if flags.contains("--plot") {
        let plot = scratch.path().join("plot.svg");
        assert!(fs::read_to_string(&plot).unwrap().contains("time to receipt"));
        fs::remove_file(plot).unwrap();
    }
    assert!(is_empty(scratch.path()));
    serde_json::from_str(&report).unwrap()
}

fn is_empty(folder: &Path) -> bool {
    fs::read_dir(folder).unwrap().next().is_none()
}

fn figure(report: &Value, name: &str) -> f64 {
    report[name].as_f64().unwrap_or_else(|| panic!("no {name} in {report}"))
}

fn wait_until(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(120);
    while !holds() {
        assert!(Instant::now() < deadline, "timed out waiting until {what}");
        thread::sleep(Duration::from_millis(10));
    }
}

#[test]
fn a_pause_is_charged_to_every_payment_that_it_delays() {
    let scratch = Scratch::new(None).unwrap();
    let mut node = NodeProcess::spawn(BINARY, scratch.path().join("node"), &[]).unwrap();
    let bench = start_on(&node, &scratch, "--rate 200 --txs 2000");
    // Funding takes about 105 entries.
    let log_size = || figure(&node.http().get("/api/status").unwrap(), "log_size");
    wait_until("the load is under way", || log_size() > 300.0);
    node.pause().unwrap();
    thread::sleep(Duration::from_secs(2));
    node.resume().unwrap();

    // The slowest 1% of a ten-second schedule fell due in the pause's first tenth of a second.
    let report: Value = serde_json::from_str(&succeed(bench)).unwrap();
    assert_eq!((figure(&report, "acked"), figure(&report, "lost")), (2000.0, 0.0));
    assert!(figure(&report, "p99_ms") >= 1850.0, "{report}");
}

#[test]
fn every_kind_is_acked_and_sealed() {
    for kind in ["p2wpkh", "p2tr", "mixed"] {
        let flags =
            format!("--kind {kind} --txs 1600 --cores 1 --sigverify libsecp --plot plot.svg");
        let report = bench(&flags);
        let counts = ["acked", "rejected", "lost", "cores"].map(|name| figure(&report, name));
        assert_eq!(counts, [1600.0, 0.0, 0.0, 1.0], "{report}");
        assert_eq!(report["sigverify"], "libsecp");
        let latencies = ["p50_ms", "p99_ms", "p999_ms", "max_ms"].map(|name| figure(&report, name));
        assert!(latencies.is_sorted() && latencies[0] > 0.0, "{report}");
        for name in ["acked_per_s", "node_cpu_us_per_tx", "libsecp_verify_us"] {
            assert!(figure(&report, name) > 0.0, "{report}");
        }
    }
}

#[test]
fn receipts_and_blocks_of_another_mint_do_not_pass() {
    let scratch = Scratch::new(None).unwrap();
    let spawn = |name| NodeProcess::spawn(BINARY, scratch.path().join(name), &[]).unwrap();
    let nodes = ["one", "other"].map(spawn);
    let [one, other] = nodes.each_ref().map(|node| Target::of(node).unwrap());
    let workload = one.prepare(Mix::P2wpkh, 50).unwrap();
    let pace = Pace::Closed { window: 8.try_into().unwrap() };
    let load = Load { node: nodes[0].listen(), connections: 3.try_into().unwrap(), pace };
    let recording = load.run(workload.payments()).unwrap();

    assert_eq!(recording.check(one.trust()).unwrap().acked(), 50);
    assert_eq!(one.audit(&[&recording]).unwrap().lost, 0);
    assert!(recording.check(other.trust()).is_err());
    assert_eq!(other.audit(&[&recording]).unwrap().lost, 50);
}

#[test]
fn rejections_are_counted_named_and_fail_the_run() {
    let scratch = Scratch::new(None).unwrap();
    let flags = ["--max-block-weight", "1000000"];
    let node = NodeProcess::spawn(BINARY, scratch.path().join("node"), &flags).unwrap();
    // Six such blocks hold under 11,000 payments.
    let output = start_on(&node, &scratch, "--txs 12000").wait_with_output().unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert!(!output.status.success() && stderr.contains("busy"), "{stderr}");
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(figure(&report, "rejected") > 0.0, "{report}");
    assert_eq!(figure(&report, "acked") + figure(&report, "rejected"), 12000.0);
    assert_eq!(figure(&report, "lost"), 0.0);
}

#[test]
fn a_killed_benchmark_leaves_no_node_and_no_folder() {
    let scratch = Scratch::new(None).unwrap();
    let mut bench = start(&scratch, "bench --dir . --txs 100 --rate 1");
    let mut pid = None;
    wait_until("its node is ready", || {
        let folder = fs::read_dir(scratch.path()).unwrap().flatten().next();
        let text =
            folder.and_then(|folder| fs::read(folder.path().join("coopmint/node.json")).ok());
        pid = text.map(|text| serde_json::from_slice::<Value>(&text).unwrap()["pid"].clone());
        pid.is_some()
    });
    bench.kill().unwrap();
    bench.wait().unwrap();
    // A process that is dead but not yet reaped has no executable.
    let executable = format!("/proc/{}/exe", pid.unwrap());
    wait_until("the node is dead", || fs::read_link(&executable).is_err());
    wait_until("the folder is gone", || is_empty(scratch.path()));
}

#[test]
fn the_clock_seals_the_big_block_under_load() {
    let report = bench("--scenario big-block --txs 2000 --rate 200 --slack 2");
    assert!(figure(&report, "block_payments") > 2000.0, "{report}");
    assert!(figure(&report, "acked") > figure(&report, "block_payments"), "{report}");
}

#[test]
fn the_other_scenarios_run_to_their_ends() {
    let coins = bench("--scenario coins --txs 20000");
    assert!(figure(&coins, "coins") >= 20000.0, "{coins}");
    let overload = bench("--scenario overload --txs 2000 --open-connections 200");
    assert_eq!(figure(&overload, "open_connections"), 200.0);
    let sweep = bench("--scenario sweep --txs 1000 --duration 50ms --plot plot.svg");
    assert_eq!(sweep["steps"].as_array().unwrap().len(), 8);
    let idle = bench("--scenario idle --txs 10 --duration 200ms");
    assert!(figure(&idle, "idle_s") >= 0.2, "{idle}");
}

#[test]
fn an_honest_client_is_served_beside_every_hostile_sender() {
    let report = bench("--scenario hostile --sender once --duration 500ms --rate 20");
    let rounds = report["senders"].as_array().unwrap();
    assert!(rounds.iter().all(|round| round["acked"] == 10), "{report}");
    let all = rounds.last().unwrap();
    assert!(all["sender"] == "all at once" && figure(all, "unpaid") > 0.0, "{report}");
    assert!(figure(&report, "disk_share") <= 1.0, "{report}");
}

#[test]
fn the_largest_of_every_costly_shape_is_valid() {
    let report = bench("--scenario shapes --duration 1ms");
    let shapes = report["shapes"].as_array().unwrap();
    assert!(shapes.len() == Shape::ALL.len() && shapes.iter().all(|it| figure(it, "most") >= 10.0));
}

/// Requires that every payment was acked, made final and sealed, under its first receipt.
fn assert_all_final(report: &Value) {
    let counts = ["rejected", "lost", "broken"].map(|name| figure(report, name));
    assert!(counts == [0.0; 3] && figure(report, "acked") > 0.0, "{report}");
    assert!(figure(report, "p50_ms") < figure(report, "final_p50_ms"), "{report}");
}

#[test]
fn a_backbone_is_measured_at_both_levels_and_against_a_lone_mint() {
    let report = bench("--scenario super-peer --super-peers 2 --txs 500");
    assert_all_final(&report);
    let [mint, peer, lone] =
        ["mint", "peer", "lone"].map(|node| figure(&report, &format!("{node}_cpu_us_per_tx")));
    assert!((figure(&report, "super_peer_over_lone") - mint.max(peer) / lone).abs() < 0.01);
    assert_all_final(&bench("--scenario backbone --super-peers 1 --txs 100 --rate 200"));
}

#[test]
fn a_running_backbone_is_measured_through_a_relay() {
    let scratch = Scratch::new(None).unwrap();
    let mut devnet = Devnet::lay_out(BINARY, scratch.path(), &Layout::new(2, 1)).unwrap();
    devnet.start().unwrap();
    let (mint, relay) = (&devnet.hosts()[devnet.settle().unwrap()], devnet.hosts()[2].listen);
    let (rpc, name) = (mint.rpc_listen, &mint.name);
    let flags =
        format!("bench --json --txs 300 --node {relay} --rpc {rpc} --cookie {name}/.cookie");
    assert_all_final(&serde_json::from_str(&succeed(start(&scratch, &flags))).unwrap());
}

#[test]
fn every_hop_to_a_distant_backbone_is_delayed() {
    let report = bench("--scenario distant --txs 100 --rate 100 --hop-delay 40ms");
    assert_all_final(&report);
    // Three hops each way, and before finality two rounds of votes besides.
    assert!(figure(&report, "p50_ms") >= 6.0 * 40.0, "{report}");
    assert!(figure(&report, "final_p50_ms") >= 8.0 * 40.0, "{report}");
}

#[test]
fn the_mint_is_moved_and_killed_under_load() {
    let moved = bench("--scenario move --txs 3000 --rate 50 --moves 2");
    assert_all_final(&moved);
    assert!(figure(&moved, "longest_pause_ms") > 0.0, "{moved}");
    let killed = bench("--scenario failover --txs 3000 --rate 50 --moves 1");
    assert_eq!((figure(&killed, "rejected"), figure(&killed, "lost")), (0.0, 0.0));
    assert_eq!(killed["deaths"][0]["final_again_ms"], figure(&killed, "final_again_max_ms"));
}

#[test]
fn bad_flags_are_refused_with_their_cause() {
    let scratch = Scratch::new(None).unwrap();
    for (flags, cause) in [
        ("--rate 0", "expected a number from 0.01"),
        ("--rate NaN", "expected a number from 0.01"),
        ("--txs 0", "--txs"),
        ("--dir absent", "cannot make a folder in absent"),
        ("--sigverify fastest", "fastest"),
        ("--scenario rpc", "needs --bitcoind"),
        ("--scenario failover --super-peers 3", "it takes four super peers"),
        ("--scenario idle --plot plot.svg", "only payments and sweep"),
    ] {
        let output = start(&scratch, &format!("bench {flags}")).wait_with_output().unwrap();
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && stderr.contains(cause), "{flags}: {stderr}");
    }
}

#[test]
fn the_demo_tells_its_story_and_leaves_nothing() {
    let scratch = Scratch::new(None).unwrap();
    let story = succeed(start(&scratch, "demo --txs 300"));
    for part in ["Alice pays Bob 1.5", "final after", "missing-or-spent", "301 payments"] {
        assert!(story.contains(part), "no {part:?} in:\n{story}");
    }
    assert!(is_empty(scratch.path()));
}
