//! What each mode, workload and tuning flag does to the rate.

use crate::{
    rig::{Rig, print_table},
    sample::Sample,
};

/// The first is what the others are compared with.
const SETTINGS: &[&str] = &[
    "",
    "--mode winter",
    "--mode summer",
    "--workload a",
    "--workload b",
    "--workload c",
    "--workload f",
    "--workload get --reads quorum",
    "--target resp",
    "--value-size 1024",
    "--nodes 1",
    "--nodes 5",
    "--shards 2",
    "--io portable",
    "--fast-path off",
    "--pipeline 1",
    "--max-batch 16",
    "--max-batch 16 --pipeline 1",
];

pub(crate) async fn run(rig: &Rig) -> anyhow::Result<()> {
    let runs = rig.in_turns(SETTINGS, async |flags| rig.run(flags).await).await?;
    let rows = SETTINGS.iter().zip(&runs).map(|(flags, rounds)| {
        let share = &Sample::rate(rounds) / &Sample::rate(&runs[0]);
        let figures = [Sample::rate(rounds), share, Sample::p50_ms(rounds), Sample::p99_ms(rounds)];
        let flags = if flags.is_empty() { "none".into() } else { format!("`{flags}`") };
        [flags].into_iter().chain(figures.iter().map(Sample::to_string)).collect()
    });
    let head = ["flags", "a second", "of the default", "p50, ms", "p99, ms"];
    print_table(&runs[0][0].settings().join("\n"), &head, rows)
}
