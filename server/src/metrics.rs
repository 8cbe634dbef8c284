//! A node's figures, under the names and in the form that Prometheus takes.

use std::{ops::RangeInclusive, time::UNIX_EPOCH};

use loggos::{Histogram, Metrics};
use prometheus::{
    TextEncoder,
    proto::{self, LabelPair, Metric, MetricFamily, MetricType},
};

/// From 64 µs to 17 s.
const LATENCIES: RangeInclusive<u64> = 64..=1 << 24;
const MICROS: f64 = 1e6;

#[rustfmt::skip]
pub(crate) fn encode(it: &Metrics) -> String {
    let expiry = it.certificate_expiry.and_then(|at| at.duration_since(UNIX_EPOCH).ok()).unwrap_or_default();
    let families = [
        gauge("ready", "1 if the node votes and has caught up in all its groups.", it.unready.is_none().into()),
        gauge("groups", "Groups that the node should hold.", it.groups),
        gauge("groups_led", "Groups that it leads.", it.groups_led),
        gauge("groups_leaderless", "Groups that it should hold, and that have no leader.", it.groups_leaderless),
        counter("elections_total", "Times that it has come to lead a group.", it.elections),
        counter("committed_slots_total", "Slots that it has applied.", it.batch_commands.count()),
        counter("committed_commands_total", "Commands in those slots.", it.batch_commands.sum()),
        histogram("batch_commands", "Commands in each slot.", &it.batch_commands, 1..=4096, 1.0),
        histogram("pipeline_slots", "A group's undecided slots at each proposal.", &it.pipeline_slots, 1..=128, 1.0),
        counters("proposed_slots_total", "Slots that it has proposed, without or with phase 1.", "path",
            &[("fast", it.fast_slots), ("regular", it.regular_slots)]),
        histogram("commit_seconds", "From taking a write until applying it.", &it.commit_micros, LATENCIES, MICROS),
        histogram("sync_seconds", "Each synced write to the log.", &it.sync_micros, LATENCIES, MICROS),
        counter("synced_bytes_total", "Bytes in those writes.", it.synced_bytes),
        counters("reads_total", "Queries that it has taken, by what vouched for them.", "by",
            &[("lease", it.lease_reads), ("quorum", it.quorum_reads), ("stale", it.stale_reads)]),
        counter("busy_total", "Requests turned away for want of room.", it.busy_answers),
        gauge("lag_slots", "Slots that it knows to be chosen, and has yet to apply.", it.lag_slots),
        gauge("call_queue_bytes", "Calls that it has taken, and not answered.", it.call_queue_bytes),
        gauge("disk_queue_bytes", "What waits for its disks.", it.disk_queue_bytes),
        gauge("log_memory_bytes", "Slots that it holds in memory.", it.log_bytes),
        gauge("state_bytes", "The size of its keys and values, as the quota counts it.", it.state_bytes),
        gauge("quota_bytes", "The size at which it refuses writes.", it.quota_bytes),
        counters("network_bytes_total", "Bytes in its shards' datagrams.", "direction",
            &[("sent", it.sent_bytes), ("received", it.received_bytes)]),
        gauge("datagram_bytes", "The largest datagram that all its links to other nodes carry.", it.datagram_bytes.unwrap_or(0)),
        gauge("client_links", "Links that clients have to its shards.", it.client_links),
        gauge("certificate_expiry_timestamp_seconds", "When its certificate expires.", expiry.as_secs()),
    ];
    TextEncoder::new().encode_to_string(&families).expect("each family has a name and a metric")
}

fn gauge(name: &str, help: &str, value: u64) -> MetricFamily {
    let (mut metric, mut gauge) = (Metric::default(), proto::Gauge::default());
    gauge.set_value(value as f64);
    metric.set_gauge(gauge);
    family(name, help, MetricType::GAUGE, vec![metric])
}

fn counter(name: &str, help: &str, value: u64) -> MetricFamily {
    family(name, help, MetricType::COUNTER, vec![count(value)])
}

fn counters(name: &str, help: &str, label: &str, values: &[(&str, u64)]) -> MetricFamily {
    let labelled = |&(kind, value): &(&str, u64)| {
        let (mut metric, mut pair) = (count(value), LabelPair::default());
        pair.set_name(label.into());
        pair.set_value(kind.into());
        metric.set_label(vec![pair]);
        metric
    };
    family(name, help, MetricType::COUNTER, values.iter().map(labelled).collect())
}

/// Shows the buckets within `bounds`. So many of the histogram's units make one of the metric's: `scale`.
fn histogram(
    name: &str,
    help: &str,
    source: &Histogram,
    bounds: RangeInclusive<u64>,
    scale: f64,
) -> MetricFamily {
    let bucket = |(bound, count): (u64, u64)| {
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound as f64 / scale);
        bucket.set_cumulative_count(count);
        bucket
    };
    let (mut metric, mut histogram) = (Metric::default(), proto::Histogram::default());
    histogram.set_bucket(source.buckets().filter(|(bound, _)| bounds.contains(bound)).map(bucket).collect());
    histogram.set_sample_count(source.count());
    histogram.set_sample_sum(source.sum() as f64 / scale);
    metric.set_histogram(histogram);
    family(name, help, MetricType::HISTOGRAM, vec![metric])
}

fn count(value: u64) -> Metric {
    let (mut metric, mut counter) = (Metric::default(), proto::Counter::default());
    counter.set_value(value as f64);
    metric.set_counter(counter);
    metric
}

fn family(name: &str, help: &str, kind: MetricType, metrics: Vec<Metric>) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("loggos_{name}"));
    family.set_help(help.into());
    family.set_field_type(kind);
    family.set_metric(metrics);
    family
}
