//! A node's figures, under the names and in the form that Prometheus takes.

use std::{
    ops::RangeInclusive,
    time::{SystemTime, UNIX_EPOCH},
};

use ::prometheus::{
    TextEncoder,
    proto::{self, LabelPair, Metric, MetricFamily, MetricType},
};
use loggos_client::PeerStatus;

use crate::{Histogram, Metrics};

/// From 64 µs to 17 s.
const LATENCIES: RangeInclusive<u64> = 64..=1 << 24;
const MICROS: f64 = 1e6;

impl Metrics {
    /// Them all in Prometheus's text format, under the names that `loggos serve` gives them.
    pub fn to_prometheus(&self) -> String {
        encode(self)
    }
}

#[rustfmt::skip]
fn encode(it: &Metrics) -> String {
    let unix = |time: Option<SystemTime>| time.and_then(|at| at.duration_since(UNIX_EPOCH).ok()).unwrap_or_default().as_secs();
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
            &[("lease", it.lease_reads), ("quorum", it.quorum_reads), ("follower", it.follower_reads), ("stale", it.stale_reads)]),
        counter("busy_total", "Requests turned away for want of room.", it.busy_answers),
        counter("expired_total", "Requests dropped because their callers had stopped waiting.", it.expired_requests),
        gauge("write_window_bytes", "Bytes of writes that it lets be under way.", it.write_window_bytes),
        gauge("slow", "1 if it gives its groups away because it is slow to reach a majority.", it.is_slow.into()),
        peers("peer_round_trip_seconds", "How long its heartbeats take to be answered.", &it.peers,
            |peer| Some(peer.round_trip?.as_secs_f64())),
        peers("peer_loss_ratio", "The share of its packets that has lately been lost.", &it.peers, |peer| Some(peer.loss)),
        peers("peer_backlog_bytes", "What it has sent, and the peer has not confirmed.", &it.peers,
            |peer| Some(peer.backlog_bytes as f64)),
        gauge("groups_damaged", "Groups of which it has lost chosen slots that are yet to be repaired.", it.groups_damaged),
        counter("rotted_files_total", "Files that it has found damaged while it ran.", it.rotted_files),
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
        gauge("certificate_expiry_timestamp_seconds", "When its certificate expires.", unix(it.certificate_expiry)),
        gauge("ca_expiry_timestamp_seconds", "When the CA that has signed that expires.", unix(it.ca_expiry)),
        seconds("clock_offset_seconds", "How far its wall clock is ahead of the median of all nodes'.", it.clock_offset),
        seconds("log_time_ahead_seconds", "How far the log's time is ahead of the clocks, in the worst group.",
            Some(it.time_ahead.as_secs_f64())),
        counter("dropped_log_lines_total", "Lines that standard error did not take in time.", it.dropped_log_lines),
    ];
    let families = Vec::from_iter(families.into_iter().filter(|family| !family.get_metric().is_empty()));
    TextEncoder::new().encode_to_string(&families).expect("each family has a name and a metric")
}

fn gauge(name: &str, help: &str, value: u64) -> MetricFamily {
    family(name, help, MetricType::GAUGE, vec![level(value as f64)])
}

/// A gauge, if there is a `value`.
fn seconds(name: &str, help: &str, value: Option<f64>) -> MetricFamily {
    family(name, help, MetricType::GAUGE, Vec::from_iter(value.map(level)))
}

/// A gauge for each peer that has a `value`.
fn peers(
    name: &str,
    help: &str,
    peers: &[PeerStatus],
    value: fn(&PeerStatus) -> Option<f64>,
) -> MetricFamily {
    let of_peer = |peer: &PeerStatus| Some(labelled(level(value(peer)?), "peer", &peer.name));
    family(name, help, MetricType::GAUGE, peers.iter().filter_map(of_peer).collect())
}

fn counter(name: &str, help: &str, value: u64) -> MetricFamily {
    family(name, help, MetricType::COUNTER, vec![count(value)])
}

fn counters(name: &str, help: &str, label: &str, values: &[(&str, u64)]) -> MetricFamily {
    let metrics = values.iter().map(|&(kind, value)| labelled(count(value), label, kind));
    family(name, help, MetricType::COUNTER, metrics.collect())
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

fn labelled(mut metric: Metric, label: &str, value: &str) -> Metric {
    let mut pair = LabelPair::default();
    pair.set_name(label.into());
    pair.set_value(value.into());
    metric.set_label(vec![pair]);
    metric
}

fn level(value: f64) -> Metric {
    let (mut metric, mut gauge) = (Metric::default(), proto::Gauge::default());
    gauge.set_value(value);
    metric.set_gauge(gauge);
    metric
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
