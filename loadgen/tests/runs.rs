//! Short runs of the real program. They check what it does, never how fast.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

fn loadgen(scratch: &Path, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_loadgen"));
    command.args(flags.split(' ')).arg("--dir").arg(scratch);
    command
}

/// How many processes have `scratch` on their command line.
fn processes(scratch: &Path) -> usize {
    let lines = fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("cmdline")).ok());
    lines.filter(|line| line.contains(scratch.to_str().unwrap())).count()
}

fn eventually(holds: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !holds() && start.elapsed() < Duration::from_secs(60) {
        thread::sleep(Duration::from_millis(20));
    }
    holds()
}

/// Runs to the end, which must be a success that leaves nothing behind.
fn run(flags: &str) -> String {
    let scratch = tempfile::tempdir().unwrap();
    let output = loadgen(scratch.path(), flags).output().unwrap();
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    assert_eq!((processes(scratch.path()), fs::read_dir(scratch.path()).unwrap().count()), (0, 0));
    String::from_utf8(output.stdout).unwrap()
}

fn report(flags: &str) -> Value {
    serde_json::from_str(&run(&format!("--json {flags}"))).unwrap()
}

#[test]
fn each_setting_runs_without_errors_and_is_reported() {
    for (flags, field, value) in [
        ("--fast-path=off", "fast_path", Value::from(false)),
        ("--workload=get --reads=quorum", "reads", "quorum".into()),
        ("--nodes=1 --max-batch=1", "nodes", 1.into()),
        ("--nodes=5 --mode=winter", "mode", "winter".into()),
        ("--shards=2", "shards", 2.into()),
        ("--io=portable --workload=f", "io", "portable".into()),
        ("--target=resp --workload=a", "distribution", "zipfian".into()),
    ] {
        let report = report(&format!("--duration=1s --warm-up=0s --in-flight=32 --keys=500 {flags}"));
        assert_eq!((&report[field], &report["errors"]), (&value, &0.into()), "{report}");
        let figures = ["p50_us", "p99_us", "p999_us", "max_us"].map(|name| report[name].as_u64().unwrap());
        assert!(report["ops_per_sec"].is_u64() && figures.is_sorted(), "{report}");
    }
}

#[test]
fn a_result_states_its_conditions_and_its_costs() {
    let report = report("--duration=2500ms --warm-up=200ms --in-flight=32");
    for (field, value) in [("sync", true.into()), ("tls", true.into()), ("key_size", Value::from(16))] {
        assert_eq!(report[field], value, "{report}");
    }
    assert!(report["mtu"].as_u64() >= report["datagram_bytes"].as_u64(), "{report}");
    assert!(report["datagram_bytes"].as_u64() >= Some(1200) && report["hardware"].is_string(), "{report}");
    let timeline = report["timeline"].as_array().unwrap();
    assert_eq!(Vec::from_iter(timeline.iter().map(|second| &second["until_s"])), [1.0, 2.0, 2.5]);
    let costs = report["node_costs"].as_array().unwrap();
    assert_eq!(costs.len(), 3);
    for figure in ["cpu_us_per_op", "peak_memory_bytes", "disk_bytes_per_op", "sent_bytes_per_op"] {
        assert!(costs.iter().all(|node| node[figure].as_f64() > Some(0.0)), "{figure}: {report}");
    }
}

/// No machine keeps up with this rate one call at a time, so calls start ever later than they were due.
#[test]
fn an_open_loop_counts_the_wait_and_what_it_never_sent() {
    let report = report("--rate=10000000 --max-in-flight=1 --duration=2s --warm-up=0s --nodes=1");
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert!(figure("max_us") > 1_800_000, "{report}");
    // The last call may have been answered after the end.
    assert!((19_999_999..=20_000_000).contains(&(figure("ops") + figure("unsent"))), "{report}");
}

#[test]
fn the_page_stands_alone_and_the_log_has_each_second() {
    let out = tempfile::tempdir().unwrap();
    let [page, log] = ["page.html", "latencies.hlog"].map(|name| out.path().join(name));
    let files = format!("--report={} --hdr-log={}", page.display(), log.display());
    let table = run(&format!("--rate=200 --duration=2s --warm-up=0s --nodes=1 --timeline {files}"));
    assert!(table.contains("due, never sent") && table.contains(" 2 s "), "{table}");

    let page = fs::read_to_string(page).unwrap();
    assert!(page.matches("<svg").count() == 3 && page.contains("200 due a second"), "{page}");
    assert!(["src=", "href=", "url(", "<script"].iter().all(|loads| !page.contains(loads)), "{page}");
    let log = fs::read(log).unwrap();
    let tags = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(second) => Some(second.tag().unwrap().as_str().to_owned()),
        _ => None,
    });
    assert_eq!(Vec::from_iter(tags)[..2], ["forced-log"; 2]);
}

#[test]
#[ignore = "needs etcd: scripts/with-etcd cargo test --workspace --test runs -- --ignored"]
fn etcd_takes_the_same_load() {
    for flags in ["--workload=f", "--etcd-batch=8"] {
        let report = report(&format!("--target=etcd --duration=2s --in-flight=32 --keys=100 {flags}"));
        assert_eq!((&report["mode"], &report["errors"]), (&"etcd".into(), &0.into()), "{report}");
        assert!(report["ops"].as_u64() > Some(0) && report["version"].is_string(), "{report}");
    }
}

#[test]
fn the_modes_stand_side_by_side() {
    let table = run("--mode=forced-log,winter,summer --duration=500ms --in-flight=32");
    let has_row =
        |cells: [&str; 3]| table.lines().any(|line| line.split_whitespace().rev().take(3).eq(cells));
    assert!(has_row(["summer", "winter", "forced-log"]) && has_row(["0"; 3]), "{table}");
}

#[test]
fn a_history_under_faults_is_checked_and_the_faults_are_reported() {
    let report = report("--check --faults=partition,pause,kill --duration=12s --in-flight=32");
    assert!(report["faults"]["partition"].as_u64() >= Some(1), "{report}");
    assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
}

#[test]
fn nodes_that_lose_their_memory_in_turn_lose_no_write() {
    let lines = run(
        "--json --check --mode=winter,forced-log --nodes=4 --replicas=3 --faults=wipe,term,roll --duration=6s --in-flight=32",
    );
    for report in lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert!(report["faults"]["wipe"].as_u64() >= Some(1) && report["replicas"] == 3, "{report}");
        assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
    }
    assert_eq!(lines.lines().count(), 2);
}

#[test]
fn summer_goes_on_with_one_node_and_two_disks_and_loses_no_write() {
    let report = report("--check --mode=summer --faults=strand,replace --duration=8s --in-flight=32");
    assert!(report["faults"]["strand"].as_u64() >= Some(1), "{report}");
    assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
}

#[test]
fn ctrl_c_leaves_no_process_or_file_and_kill_leaves_no_process() {
    for signal in [Signal::INT, Signal::KILL] {
        let scratch = tempfile::tempdir().unwrap();
        let mut child =
            loadgen(scratch.path(), "--duration=2m --in-flight=8").stderr(Stdio::null()).spawn().unwrap();
        let has_started = eventually(|| processes(scratch.path()) == 4);
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert!(!child.wait().unwrap().success() && has_started);
        assert!(eventually(|| processes(scratch.path()) == 0));
        assert!(signal == Signal::KILL || fs::read_dir(scratch.path()).unwrap().count() == 0);
    }
}

#[test]
fn wrong_flags_are_named() {
    let scratch = tempfile::tempdir().unwrap();
    for (flags, complaint) in [
        ("--in-flight=0", "--in-flight"),
        ("--duration=0s", "more than zero"),
        ("--value-size=2000000", "--value-size"),
        ("--groups=0", "groups must be from 1"),
        ("--mode=winter --nodes=1 --faults=kill", "at least 3 nodes"),
        ("--faults=strand", "need --mode summer"),
        ("--rate=10 --in-flight=4", "cannot be used with"),
        ("--max-in-flight=4", "--rate"),
        ("--target=etcd --pipeline=2", "mean nothing to etcd"),
        ("--target=resp --check", "need --target loggos"),
        ("--etcd-batch=8", "needs --target etcd"),
    ] {
        let output = loadgen(scratch.path(), flags).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(complaint), "{flags}");
    }
}
