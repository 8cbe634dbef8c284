//! Experiments in miniature. They check what the program makes, never its figures.

use std::{
    fs,
    path::Path,
    process::{Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use rustix::process::{Pid, Signal, kill_process};

/// Returns what it printed, and the names of its charts.
fn bench(words: &[&str]) -> (String, Vec<String>) {
    let charts = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bench"));
    command
        .args(words)
        .args(["--rounds=1", "--duration=200ms", "--warm-up=0s", "--charts"])
        .arg(charts.path());
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let names = fs::read_dir(charts.path()).unwrap().map(|entry| entry.unwrap().file_name().into_string());
    (String::from_utf8(output.stdout).unwrap(), names.map(Result::unwrap).collect())
}

#[test]
fn a_figure_has_a_chart_and_a_row_for_each_step() {
    let (table, charts) = bench(&["paper", "23"]);
    let steps = table.lines().filter_map(|line| Some(line.split('|').nth(1)?.trim()));
    assert_eq!(Vec::from_iter(steps), ["replicas", "----------", "3", "5", "7"], "{table}");
    assert_eq!(charts, ["figure-23.svg"]);
}

#[test]
fn operating_points_has_a_row_for_each_measure_that_was_picked() {
    let (table, _) = bench(&["operating-points", "failover", "writes", "--beside", "echo ops/s $IN_FLIGHT"]);
    let rows = table.lines().filter(|line| line.starts_with('|')).skip(2);
    let rows = Vec::from_iter(rows.map(|row| Vec::from_iter(row.split('|').map(str::trim))));
    let expected = [
        ["writes a second, 64 in flight", "64.0"],
        ["writes a second, 4,096 in flight", "4,100"],
        ["seconds for the longest write, after kill -9 of the node that leads most", ""],
    ];
    assert_eq!(Vec::from_iter(rows.iter().map(|cells| [cells[1], cells[4]])), expected, "{table}");
}

#[test]
fn networks_has_rows_for_each_fault_that_was_picked() {
    let (table, _) =
        bench(&["networks", "faults", "--only=mtu,n9", "--case-duration=1s", "--data-mb=1", "--give-up=1ms"]);
    let rows = table.lines().filter(|line| line.starts_with('|')).skip(2);
    let rows = Vec::from_iter(rows.map(|row| Vec::from_iter(row.split('|').map(str::trim))));
    assert_eq!(
        Vec::from_iter(rows.iter().map(|cells| cells[1])),
        ["N9", "N9", "MTU", "MTU", "MTU", "MTU"],
        "{table}"
    );
    assert_eq!([rows[0][3], rows[1][3]], ["not within 1ms"; 2], "{table}");
}

#[test]
fn history_has_rows_for_deletes_and_for_a_consumer_that_misses_nothing() {
    let (table, _) = bench(&["history", "away", "deletes", "--absence=1s", "--data-mb=1", "--wait=0s"]);
    let cases = table.lines().filter_map(|line| Some(line.split('|').nth(1)?.trim())).skip(2);
    assert_eq!(
        Vec::from_iter(cases),
        ["away", "away", "deletes", "deletes", "deletes", "deletes"],
        "{table}"
    );
}

#[test]
fn reshaping_has_rows_for_splits_that_keep_the_books_and_for_reads_at_a_follower() {
    let (table, _) = bench(&["reshaping", "split", "follower", "--keys=1000"]);
    let cases = table.lines().filter_map(|line| Some(line.split('|').nth(1)?.trim())).skip(2);
    assert_eq!(Vec::from_iter(cases), [["split"; 3], ["follower"; 3]].concat(), "{table}");
}

#[test]
fn disk_has_rows_for_each_store_that_is_restored_and_for_each_engine() {
    let (table, _) = bench(&["disk", "restore", "engines", "--keys=2000"]);
    let mut cases =
        Vec::from_iter(table.lines().filter_map(|line| Some(line.split('|').nth(1)?.trim())).skip(2));
    cases.dedup();
    assert_eq!(
        cases,
        ["restore, memory", "restore, disk", "lsm-tree", "redb", "redb-quick-repair"],
        "{table}"
    );
}

#[test]
fn a_missing_program_is_named_before_any_run() {
    let empty = tempfile::tempdir().unwrap();
    for (words, complaint) in [
        ("writes redis", "need redis-server on the PATH"),
        ("writes baseline --baseline=./loadgen", "cannot run the baseline"),
        ("writes baseline", "--baseline <PATH>"),
    ] {
        let mut command = Command::new(env!("CARGO_BIN_EXE_bench"));
        command.arg("operating-points").args(words.split(' ')).env("PATH", empty.path());
        let output = command.current_dir(empty.path()).output().unwrap();
        let said = String::from_utf8_lossy(&output.stderr);
        assert!(!output.status.success() && said.contains(complaint) && !said.contains("a second"), "{said}");
    }
}

#[test]
fn an_interrupt_ends_what_the_other_command_started() {
    let dir = tempfile::tempdir().unwrap();
    let mut command = Command::new(env!("CARGO_BIN_EXE_bench"));
    command.args(["operating-points", "writes", "--duration=100ms", "--warm-up=0s"]);
    command.args(["--beside", "sleep 600 & echo $! >new; mv new pid; wait"]);
    let mut child = command.current_dir(dir.path()).stderr(Stdio::null()).spawn().unwrap();
    let (start, file) = (Instant::now(), dir.path().join("pid"));
    while !file.exists() && start.elapsed() < Duration::from_secs(60) {
        thread::sleep(Duration::from_millis(20));
    }
    kill_process(Pid::from_child(&child), Signal::INT).unwrap();
    assert!(!child.wait().unwrap().success());
    // One that has ended and is not yet reaped has no command line either.
    let sleeper = Path::new("/proc").join(fs::read_to_string(file).unwrap().trim()).join("cmdline");
    assert_eq!(fs::read_to_string(sleeper).unwrap_or_default(), "");
}
