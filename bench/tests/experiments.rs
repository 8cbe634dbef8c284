//! Experiments in miniature. They check what the program makes, never its figures.

use std::{fs, process::Command};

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
