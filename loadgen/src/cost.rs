//! What the nodes and the load generator use up, as the kernel and the nodes' own metrics tell it.

use std::{fs, net::SocketAddr, process, time::Duration};

use futures_util::future::join_all;
use serde::Serialize;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::machine;

/// A node that is paused does not answer.
const SCRAPE_WITHIN: Duration = Duration::from_secs(1);
const SCRAPE_BYTES: u64 = 1 << 20;

/// Where to read one node's figures.
pub(crate) struct Gauge {
    pub(crate) pid: u32,
    pub(crate) http: Option<SocketAddr>,
}

/// What one process has used. Anything is unknown of a node that was restarted.
#[derive(Clone, Copy)]
struct Usage {
    cpu_us: Option<u64>,
    written_bytes: Option<u64>,
    sent_bytes: Option<u64>,
    peak_memory_bytes: Option<u64>,
    datagram_bytes: Option<u64>,
    client_links: Option<u64>,
    elections: Option<u64>,
    lease_reads: Option<u64>,
    quorum_reads: Option<u64>,
}

/// The figures at one moment, since each process began.
pub(crate) struct Reading {
    generator: Option<u64>,
    nodes: Vec<Usage>,
}

/// The same between two moments.
pub(crate) struct Cost(Reading);

/// One node's cost, for each operation that the cluster acknowledged.
#[derive(Clone, Debug, Serialize)]
pub struct NodeCost {
    /// Processor time, in the kernel too.
    pub cpu_us_per_op: Option<f64>,
    /// Bytes for the disk.
    pub disk_bytes_per_op: Option<f64>,
    /// Bytes in the datagrams that it sent. Only Loggos tells.
    pub sent_bytes_per_op: Option<f64>,
    /// The most that was ever resident.
    pub peak_memory_bytes: Option<u64>,
}

impl Reading {
    pub(crate) async fn take(gauges: &[Gauge]) -> Self {
        Self { generator: cpu_us(process::id()), nodes: join_all(gauges.iter().map(Gauge::read)).await }
    }

    pub(crate) fn since(self, earlier: Self) -> Cost {
        let less = |now: Option<u64>, then: Option<u64>| now?.checked_sub(then?);
        let nodes = self.nodes.iter().zip(earlier.nodes).map(|(now, then)| Usage {
            cpu_us: less(now.cpu_us, then.cpu_us),
            written_bytes: less(now.written_bytes, then.written_bytes),
            sent_bytes: less(now.sent_bytes, then.sent_bytes),
            elections: less(now.elections, then.elections),
            lease_reads: less(now.lease_reads, then.lease_reads),
            quorum_reads: less(now.quorum_reads, then.quorum_reads),
            ..*now
        });
        Cost(Self { generator: less(self.generator, earlier.generator), nodes: nodes.collect() })
    }
}

impl Cost {
    pub(crate) fn of_nodes(&self, ops: u64) -> Vec<NodeCost> {
        let cost = |usage: &Usage| NodeCost {
            cpu_us_per_op: share(usage.cpu_us, ops),
            disk_bytes_per_op: share(usage.written_bytes, ops),
            sent_bytes_per_op: share(usage.sent_bytes, ops),
            peak_memory_bytes: usage.peak_memory_bytes,
        };
        self.0.nodes.iter().map(cost).collect()
    }

    pub(crate) fn of_generator(&self, ops: u64) -> Option<f64> {
        share(self.0.generator, ops)
    }

    /// The links that clients had to all nodes at the later moment.
    pub(crate) fn client_links(&self) -> Option<u64> {
        self.total(|usage| usage.client_links)
    }

    pub(crate) fn elections(&self) -> Option<u64> {
        self.total(|usage| usage.elections)
    }

    /// The share of linearizable reads that needed no quorum, if there were any.
    pub(crate) fn lease_share(&self) -> Option<f64> {
        let by_lease = self.total(|usage| usage.lease_reads)?;
        let reads = by_lease + self.total(|usage| usage.quorum_reads)?;
        (reads > 0).then(|| by_lease as f64 / reads as f64)
    }

    /// The smallest datagram size that path discovery has settled on, between any two nodes.
    pub(crate) fn datagram_bytes(&self) -> Option<u64> {
        self.0.nodes.iter().filter_map(|usage| usage.datagram_bytes).filter(|&bytes| bytes > 0).min()
    }

    /// It is unknown unless it is known of every node.
    fn total(&self, figure: fn(&Usage) -> Option<u64>) -> Option<u64> {
        self.0.nodes.iter().map(figure).reduce(|one, other| Some(one? + other?))?
    }
}

fn share(total: Option<u64>, ops: u64) -> Option<f64> {
    total.filter(|_| ops > 0).map(|total| (100.0 * total as f64 / ops as f64).round() / 100.0)
}

impl Gauge {
    pub(crate) fn cpu_time(&self) -> Option<Duration> {
        cpu_us(self.pid).map(Duration::from_micros)
    }

    pub(crate) fn peak_memory_bytes(&self) -> Option<u64> {
        machine::kibibytes(&format!("/proc/{}/status", self.pid), "VmHWM").map(|peak| peak << 10)
    }

    async fn read(&self) -> Usage {
        let (pid, cpu_us) = (self.pid, cpu_us(self.pid));
        let written = machine::field(&format!("/proc/{pid}/io"), "write_bytes");
        let peak_memory_bytes = self.peak_memory_bytes();
        let metrics =
            tokio::time::timeout(SCRAPE_WITHIN, self.scrape()).await.ok().flatten().unwrap_or_default();
        let metric = |name| metrics.lines().find_map(|line| line.strip_prefix(name)?.trim().parse().ok());
        Usage {
            cpu_us,
            written_bytes: written.and_then(|bytes| bytes.parse().ok()),
            sent_bytes: metric(r#"loggos_network_bytes_total{direction="sent"}"#),
            peak_memory_bytes,
            datagram_bytes: metric("loggos_datagram_bytes"),
            client_links: metric("loggos_client_links"),
            elections: metric("loggos_elections_total"),
            lease_reads: metric(r#"loggos_reads_total{by="lease"}"#),
            quorum_reads: metric(r#"loggos_reads_total{by="quorum"}"#),
        }
    }

    async fn scrape(&self) -> Option<String> {
        let (mut stream, mut text) = (machine::dial(self.http?).await.ok()?, String::new());
        stream.write_all(b"GET /metrics HTTP/1.0\r\n\r\n").await.ok()?;
        stream.take(SCRAPE_BYTES).read_to_string(&mut text).await.ok().map(|_| text)
    }
}

/// The time of all its threads, in user space and in the kernel.
fn cpu_us(pid: u32) -> Option<u64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).ok()?;
    // The 14th and 15th fields. The 2nd is a name in brackets, which may hold anything.
    let ticks = stat.rsplit_once(") ")?.1.split(' ').skip(11).take(2).map(|ticks| ticks.parse::<u64>().ok());
    Some(ticks.sum::<Option<u64>>()? * 1_000_000 / rustix::param::clock_ticks_per_second())
}
