//! The experiments of appendix A of *Deconstructing Paxos*, on this engine.

use loadgen::chart::{Axis, Chart, Line};

use crate::{
    recovery,
    rig::{Rig, print_table},
    sample::{Sample, rounded},
};

const RATE: &str = "writes a second";

/// A chart of throughput, with a run for each point.
struct Sweep {
    figure: u8,
    title: &'static str,
    x: Axis,
    y: Axis,
    /// loadgen's flags. Each step goes where they have `{}`.
    flags: &'static str,
    steps: &'static [u32],
    /// Each with the flags that it adds.
    lines: &'static [(&'static str, &'static str)],
}

/// The paper has one log, and so one group, but for the figure that is about the whole system's limit.
const SWEEPS: [Sweep; 4] = [
    Sweep {
        figure: 23,
        title: "Regular against fast",
        x: Axis::Steps("replicas"),
        y: Axis::Linear(RATE),
        flags: "--groups=1 --in-flight=64 --nodes={} --replicas={}",
        steps: &[3, 5, 7],
        lines: &[("fast", ""), ("regular", "--fast-path=off")],
    },
    Sweep {
        figure: 24,
        title: "Pipelined against consecutive slots",
        x: Axis::Steps("replicas"),
        y: Axis::Logarithmic(RATE),
        flags: "--groups=1 --in-flight=64 --nodes={} --replicas={}",
        steps: &[3, 5, 7],
        lines: &[
            ("pipelined", ""),
            ("consecutive", "--pipeline=1"),
            ("pipelined, no batches", "--max-batch=1"),
            ("consecutive, no batches", "--max-batch=1 --pipeline=1"),
        ],
    },
    Sweep {
        figure: 25,
        title: "Throughput against offered load",
        x: Axis::Linear("writes offered a second"),
        y: Axis::Linear(RATE),
        flags: "--rate={}",
        steps: &[100_000, 200_000, 400_000, 600_000, 1_000_000],
        lines: &[("3 replicas", ""), ("5 replicas", "--nodes=5"), ("7 replicas", "--nodes=7 --replicas=7")],
    },
    Sweep {
        figure: 26,
        title: "Forced log against winter",
        x: Axis::Steps("in flight"),
        y: Axis::Logarithmic(RATE),
        flags: "--groups=1 --in-flight={}",
        steps: &[1, 32, 1024],
        lines: &[
            ("forced log", ""),
            ("winter", "--mode=winter"),
            ("forced log, no batches", "--max-batch=1 --pipeline=1"),
            ("winter, no batches", "--mode=winter --max-batch=1 --pipeline=1"),
        ],
    },
];

/// With no `figures`, all are made.
pub(crate) async fn run(rig: &Rig, figures: &[u8]) -> anyhow::Result<()> {
    for figure in (23..=27).filter(|figure| figures.is_empty() || figures.contains(figure)) {
        let chart = match SWEEPS.iter().find(|sweep| sweep.figure == figure) {
            Some(sweep) => sweep.run(rig).await?,
            None => recovery::run(rig).await?,
        };
        rig.draw(&format!("figure-{figure}"), &chart)?;
        let head =
            Vec::from_iter([chart.x.caption()].into_iter().chain(chart.lines.iter().map(|line| &*line.name)));
        let rows = chart.lines[0].points.iter().enumerate().map(|(index, (step, _))| {
            let figures = chart.lines.iter().map(|line| rounded(line.points[index].1));
            [step.to_string()].into_iter().chain(figures).collect()
        });
        print_table(&format!("Figure {figure}. {}: {}", chart.title, chart.y.caption()), &head, rows)?;
    }
    Ok(())
}

impl Sweep {
    async fn run(&self, rig: &Rig) -> anyhow::Result<Chart> {
        let cases = Vec::from_iter(self.steps.iter().flat_map(|step| {
            let shared = self.flags.replace("{}", &step.to_string());
            self.lines.iter().map(move |(_, own)| format!("{shared} {own}"))
        }));
        let runs = rig.in_turns(&cases, async |flags| rig.run(flags).await).await?;
        let lines = self.lines.iter().enumerate().map(|(index, &(name, _))| {
            let steps = self.steps.iter().zip(runs.chunks(self.lines.len()));
            let points = steps.map(|(&step, runs)| (step.into(), Sample::rate(&runs[index]).median()));
            Line { name: name.into(), points: points.collect() }
        });
        Ok(Chart { title: self.title, x: self.x, y: self.y, lines: lines.collect() })
    }
}
