//! The figures of one run.

use anyhow::ensure;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::settings::Settings;
use crate::{
    Flags, Testbed,
    cost::NodeCost,
    faults::Injected,
    load::Measured,
    totals::{Second, Seen},
};

/// One run. Its fields are those of `--json`.
#[derive(Serialize)]
pub struct Report {
    pub(super) mode: String,
    /// Operations that were acknowledged between the warm-up and the end, for each second of that.
    pub ops_per_sec: u64,
    /// The median latency.
    pub p50_us: u64,
    /// Its 99th percentile.
    pub p99_us: u64,
    pub(super) p999_us: u64,
    pub(super) max_us: u64,
    /// The time for which the machine itself stood still, between the warm-up and the end.
    pub(super) machine_pause_ms: Option<f64>,
    pub(super) errors: u64,
    pub(super) first_error: Option<String>,
    ops: u64,
    pub(super) unsent: u64,
    #[serde(skip_serializing_if = "Injected::is_empty")]
    pub(super) faults: Injected,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(super) linearizable_ops: Option<usize>,
    /// For each node that this program started.
    pub node_costs: Vec<NodeCost>,
    /// The load generator's own processor time, the client's included.
    pub generator_cpu_us_per_op: Option<f64>,
    /// The links that clients had to those nodes at the end, as the nodes count them. Only Loggos tells.
    pub client_links: Option<u64>,
    #[serde(flatten)]
    pub(super) settings: Settings,
    pub(super) timeline: Vec<Second>,
    #[serde(skip)]
    pub(super) latencies: Histogram<u64>,
}

impl Report {
    pub(crate) fn new(flags: &Flags, testbed: &Testbed, measured: Measured) -> Self {
        let Measured { seen, unsent, cost, paused, faults, checked } = measured;
        let Seen { latencies, timeline, errors, first_error, slowest_failure_us } = seen;
        let ops = timeline.iter().map(|second| second.acknowledged).sum();
        Self {
            mode: testbed.label(),
            ops_per_sec: (ops as f64 / flags.duration.as_secs_f64()).round() as u64,
            p50_us: latencies.value_at_quantile(0.5),
            p99_us: latencies.value_at_quantile(0.99),
            p999_us: latencies.value_at_quantile(0.999),
            max_us: latencies.max().max(slowest_failure_us),
            machine_pause_ms: paused.map(|paused| paused.as_micros() as f64 / 1000.0),
            errors,
            first_error,
            ops,
            unsent,
            faults,
            linearizable_ops: checked,
            node_costs: cost.of_nodes(ops),
            generator_cpu_us_per_op: cost.of_generator(ops),
            client_links: cost.client_links(),
            settings: Settings::new(flags, testbed, cost.datagram_bytes()),
            timeline,
            latencies,
        }
    }

    /// Fails if any operation did.
    pub fn ensure_no_errors(&self) -> anyhow::Result<()> {
        let first = self.first_error.as_deref().unwrap_or_default();
        ensure!(self.errors == 0, "{} operations failed. The first: {first}", self.errors);
        Ok(())
    }

    /// The load, the cluster and the machine, in a line each.
    pub fn settings(&self) -> [String; 3] {
        self.settings.lines()
    }
}
