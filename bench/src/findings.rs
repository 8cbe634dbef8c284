//! A table with a line for each measure of each case.

use std::{collections::BTreeSet, time::Duration};

use loadgen::{Report, report::Failures};

use crate::{
    rig::print_table,
    sample::{Sample, rounded, whole},
};

#[derive(Default)]
pub(crate) struct Findings {
    /// A sentence for each case, to go above the table.
    legend: Vec<String>,
    /// The case that rows are now added to.
    case: String,
    rows: Vec<Vec<String>>,
}

impl Findings {
    /// Starts a case, to which the next rows belong.
    pub(crate) fn begin(&mut self, case: &str, description: &str) {
        self.legend.push(format!("- {case}: {description}"));
        self.case = case.into();
    }

    pub(crate) fn figure(&mut self, measure: &str, sample: &Sample) {
        self.add(measure, sample, rounded);
    }

    pub(crate) fn count<R>(&mut self, measure: &str, rounds: &[R], count: impl Fn(&R) -> Option<u64>) {
        self.add(measure, &Sample::of(rounds, |round| count(round).map(|count| count as f64)), whole);
    }

    /// The seconds that something took. A round has none if it gave up after `bound`.
    pub(crate) fn wait<R>(
        &mut self,
        measure: &str,
        rounds: &[R],
        bound: Duration,
        wait: impl Fn(&R) -> Option<Duration>,
    ) {
        let seconds = rounds.iter().map(|round| wait(round).map_or(f64::INFINITY, |wait| wait.as_secs_f64()));
        self.add(measure, &seconds.collect(), |seconds| match seconds {
            f64::INFINITY => format!("not within {}", humantime::format_duration(bound)),
            _ => rounded(seconds),
        });
    }

    /// The failed operations by outcome, and then by each kind that any round had.
    pub(crate) fn errors<R>(&mut self, rounds: &[R], report: impl Fn(&R) -> &Report) {
        let failures = Vec::from_iter(rounds.iter().map(|round| &report(round).failures));
        self.count("errors: did not happen", &failures, |it| Some(it.did_not_happen));
        self.count("errors: outcome unknown", &failures, |it| Some(it.outcome_unknown));
        for kind in BTreeSet::from_iter(failures.iter().flat_map(|it| it.error_kinds.keys())) {
            let count = |it: &&Failures| Some(it.error_kinds.get(kind).copied().unwrap_or(0));
            self.count(&format!("errors of the kind `{kind}`"), &failures, count);
        }
    }

    /// Prints nothing if nothing was found.
    pub(crate) fn print(self, title: &str) -> anyhow::Result<()> {
        if self.rows.is_empty() {
            return Ok(());
        }
        let title = format!("{title}\n\n{}", self.legend.join("\n"));
        print_table(&title, &["case", "measure", "median", "least", "most"], self.rows)
    }

    fn add(&mut self, measure: &str, sample: &Sample, show: impl Fn(f64) -> String) {
        let figures = [sample.median(), sample.least(), sample.most()].map(show);
        self.rows.push([self.case.clone(), measure.into()].into_iter().chain(figures).collect());
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_round_that_gave_up_counts_as_the_longest() {
        let (mut findings, seconds) = (Findings::default(), |seconds| Some(Duration::from_secs(seconds)));
        findings.begin("case", "");
        findings.wait("wait", &[None, seconds(2), seconds(1)], Duration::from_secs(120), |&wait| wait);
        assert_eq!(findings.rows, [["case", "wait", "2.00", "1.00", "not within 2m"]]);
    }
}
