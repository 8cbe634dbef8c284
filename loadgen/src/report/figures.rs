//! The figures of one run.

use anyhow::ensure;
use hdrhistogram::Histogram;
use serde::Serialize;

use super::settings::Settings;
use crate::{
    Flags, Testbed,
    cost::NodeCost,
    failures::Failures,
    faults::Injected,
    load::Measured,
    relay::Traffic,
    totals::{Second, Seen},
};

/// One run. Its fields are those of `--json`, but for the few that are skipped.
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
    /// The longest that an operation took, be it to fail.
    pub max_us: u64,
    /// The time for which the machine itself stood still, between the warm-up and the end.
    pub(super) machine_pause_ms: Option<f64>,
    /// Operations that failed, in the warm-up too.
    pub errors: u64,
    pub(super) first_error: Option<String>,
    /// The same, by outcome and by kind.
    #[serde(flatten)]
    pub failures: Failures,
    /// The median time after which an operation failed that did not happen.
    pub refused_p50_us: Option<u64>,
    pub(super) refused_p99_us: Option<u64>,
    /// Operations that were acknowledged between the warm-up and the end.
    pub ops: u64,
    /// Operations of an open loop that were due, and never started.
    pub unsent: u64,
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
    /// What the nodes sent each other between the warm-up and the end, if that went through the relay.
    pub net_traffic: Option<Traffic>,
    /// The same for each sending node.
    pub net_traffic_by_node: Option<Vec<Traffic>>,
    /// How often one of those nodes came to lead a group in that time, hand-overs included.
    #[serde(skip)]
    pub elections: Option<u64>,
    /// The share of the reads in that time that a lease vouched for, from 0 to 1.
    #[serde(skip)]
    pub lease_share: Option<f64>,
    /// The most memory that any of those nodes had ever had resident, half-way through that time.
    #[serde(skip)]
    pub halfway_peak_memory_bytes: Option<u64>,
    #[serde(flatten)]
    pub(super) settings: Settings,
    pub(super) timeline: Vec<Second>,
    #[serde(skip)]
    pub(super) latencies: Histogram<u64>,
}

impl Report {
    pub(crate) fn new(flags: &Flags, testbed: &Testbed, measured: Measured) -> Self {
        let Measured { seen, unsent, cost, halfway_peak_memory_bytes, traffic, paused, faults, checked } =
            measured;
        let Seen { latencies, timeline, failures, first_error, slowest_failure_us, refusals } = seen;
        let refused_us = |quantile| (!refusals.is_empty()).then(|| refusals.value_at_quantile(quantile));
        let ops = timeline.iter().map(|second| second.acknowledged).sum();
        Self {
            mode: testbed.label(),
            ops_per_sec: (ops as f64 / flags.duration.as_secs_f64()).round() as u64,
            p50_us: latencies.value_at_quantile(0.5),
            p99_us: latencies.value_at_quantile(0.99),
            p999_us: latencies.value_at_quantile(0.999),
            max_us: latencies.max().max(slowest_failure_us),
            machine_pause_ms: paused.map(|paused| paused.as_micros() as f64 / 1000.0),
            errors: failures.total(),
            first_error,
            failures,
            refused_p50_us: refused_us(0.5),
            refused_p99_us: refused_us(0.99),
            ops,
            unsent,
            faults,
            linearizable_ops: checked,
            node_costs: cost.of_nodes(ops),
            generator_cpu_us_per_op: cost.of_generator(ops),
            client_links: cost.client_links(),
            net_traffic: traffic.as_ref().map(|nodes| nodes.iter().copied().sum()),
            net_traffic_by_node: traffic,
            elections: cost.elections(),
            lease_share: cost.lease_share(),
            halfway_peak_memory_bytes,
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

    /// The fewest operations that were acknowledged in a whole second, if the run lasted for one.
    pub fn worst_second(&self) -> Option<u64> {
        let whole = self.timeline.iter().filter(|second| second.until_s.fract() == 0.0);
        whole.map(|second| second.acknowledged).min()
    }

    /// The load, the cluster and the machine, in a line each.
    pub fn settings(&self) -> [String; 3] {
        self.settings.lines()
    }
}
