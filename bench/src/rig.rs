//! What all experiments share: making runs, and showing what came of them.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::PathBuf,
};

use anyhow::Context;
use clap::{Args, value_parser};
use comfy_table::{Table, presets::ASCII_MARKDOWN};
use loadgen::{Flags, Report, Testbed, chart::Chart};
use loggos_server::LocalCluster;

use crate::sample::Sample;

#[derive(Args)]
pub(crate) struct Rig {
    /// How often to make each run. Runs take turns, so that a slow minute falls on all of them.
    #[arg(long, global = true, value_name = "N", default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    pub(crate) rounds: u8,
    /// How long each run measures.
    #[arg(long, global = true, default_value = "5s")]
    pub(crate) duration: humantime::Duration,
    /// How long each runs before that. At full load, a node's memory and log take some seconds to settle.
    #[arg(long, global = true, default_value = "4s")]
    pub(crate) warm_up: humantime::Duration,
    /// The folder for the charts.
    #[arg(long, global = true, value_name = "DIR", default_value = "target/charts")]
    charts: PathBuf,
    /// A file to add each run to, as a line of loadgen's JSON.
    #[arg(long, global = true, value_name = "FILE")]
    runs: Option<PathBuf>,
}

impl Rig {
    /// Fails now for what would otherwise fail after the runs.
    pub(crate) fn prepare(&self) -> anyhow::Result<()> {
        fs::create_dir_all(&self.charts).with_context(|| format!("cannot make {:?}", self.charts))
    }

    /// loadgen's arguments, with the rig's times. `words` may set times of their own.
    pub(crate) fn arguments(&self, words: &str) -> Vec<String> {
        let times = [("--duration", self.duration), ("--warm-up", self.warm_up)];
        let unset = times.iter().filter(|(flag, _)| !words.contains(flag));
        let times = unset.map(|(flag, time)| format!("{flag}={}ms", time.as_millis()));
        times.chain(words.split_whitespace().map(String::from)).collect()
    }

    /// The same, parsed.
    pub(crate) fn flags(&self, words: &str) -> anyhow::Result<Flags> {
        Ok(Flags::parse_checked(["loadgen".into()].into_iter().chain(self.arguments(words)))?)
    }

    /// Starts the cluster that `words` describe.
    pub(crate) async fn open(&self, words: &str) -> anyhow::Result<Testbed> {
        let flags = self.flags(words)?;
        Testbed::open(&flags, flags.mode[0]).await.with_context(|| format!("loadgen {words}"))
    }

    /// One run of loadgen, on a fresh cluster. An operation that fails ends the experiment.
    pub(crate) async fn run(&self, words: &str) -> anyhow::Result<Report> {
        self.run_on(&mut self.open(words).await?, words).await
    }

    /// The same on a cluster that is open already.
    pub(crate) async fn run_on(&self, testbed: &mut Testbed, words: &str) -> anyhow::Result<Report> {
        let report = self.run_despite_errors(testbed, words).await?;
        report.ensure_no_errors().with_context(|| format!("loadgen {words}"))?;
        Ok(report)
    }

    /// The same, where operations that fail are among the results.
    pub(crate) async fn run_despite_errors(
        &self,
        testbed: &mut Testbed,
        words: &str,
    ) -> anyhow::Result<Report> {
        let report = loadgen::measure_on(testbed, &self.flags(words)?, None).await;
        let report = report.with_context(|| format!("loadgen {words}"))?;
        eprintln!("{:>9} a second, p50 {:>7} µs: loadgen {words}", report.ops_per_sec, report.p50_us);
        if let Some(path) = &self.runs {
            let file = File::options().create(true).append(true).open(path);
            let line = serde_json::to_string(&report)?;
            file.and_then(|mut file| writeln!(file, "{line}"))
                .with_context(|| format!("cannot write {path:?}"))?;
        }
        Ok(report)
    }

    /// Gives each of `cases` its turn in each round. Returns the results by case.
    pub(crate) async fn in_turns<C, R>(
        &self,
        cases: &[C],
        measure: impl AsyncFn(&C) -> anyhow::Result<R>,
    ) -> anyhow::Result<Vec<Vec<R>>> {
        let mut results = Vec::from_iter(cases.iter().map(|_| Vec::new()));
        for _ in 0..self.rounds {
            for (case, results) in cases.iter().zip(&mut results) {
                results.push(measure(case).await?);
            }
        }
        Ok(results)
    }

    /// Calls `measure` once in each round.
    pub(crate) async fn repeat<R>(
        &self,
        measure: impl AsyncFn() -> anyhow::Result<R>,
    ) -> anyhow::Result<Vec<R>> {
        let mut rounds = Vec::new();
        for _ in 0..self.rounds {
            rounds.push(measure().await?);
        }
        Ok(rounds)
    }

    /// The same, but returns each of its figures over the rounds.
    pub(crate) async fn in_rounds<const N: usize>(
        &self,
        measure: impl AsyncFn() -> anyhow::Result<[f64; N]>,
    ) -> anyhow::Result<[Sample; N]> {
        let rounds = self.repeat(measure).await?;
        Ok(std::array::from_fn(|index| rounds.iter().map(|figures| figures[index]).collect()))
    }

    pub(crate) fn draw(&self, name: &str, chart: &Chart) -> anyhow::Result<()> {
        let path = self.charts.join(name).with_extension("svg");
        fs::write(&path, chart.svg()?).with_context(|| format!("cannot write {path:?}"))
    }
}

/// The nodes that a testbed has started.
pub(crate) fn cluster_of(testbed: &mut Testbed) -> anyhow::Result<&mut LocalCluster> {
    testbed.cluster().context("the nodes are not this program's own")
}

pub(crate) fn print_table(
    title: &str,
    head: &[&str],
    rows: impl IntoIterator<Item = Vec<String>>,
) -> anyhow::Result<()> {
    let mut table = Table::new();
    table.load_style(ASCII_MARKDOWN).set_header(head).add_rows(rows);
    Ok(writeln!(io::stdout(), "{title}\n\n{table}\n")?)
}
