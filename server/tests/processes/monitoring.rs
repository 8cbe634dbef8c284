//! `/metrics`, `/ready`, the log's account of elections, `status` and `verify`.

use std::io::{self, Read, Write};

use loggos::{Context, Io, Node, StateMachine};
use loggos_kv::Store;

use crate::{load::Load, *};

/// The status and the body.
fn http(cluster: &Fixture, node: usize, request: &str) -> (u16, String) {
    let mut stream = std::net::TcpStream::connect(cluster.http_address(node).unwrap()).unwrap();
    write!(stream, "{request} HTTP/1.1\r\nHost: loggos\r\n\r\n").unwrap();
    let response = io::read_to_string(stream).unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

fn value_of(page: &str, series: &str) -> Option<f64> {
    page.lines().find_map(|line| line.strip_prefix(&format!("loggos_{series} "))?.parse().ok())
}

/// One series, summed over the running nodes.
pub fn total(cluster: &Fixture, series: &str) -> f64 {
    let value = |node| value_of(&http(cluster, node, "GET /metrics").1, series).expect(series);
    cluster.running().map(value).sum()
}

pub(crate) async fn await_readiness(cluster: &Fixture, node: usize, status: u16, words: &str) {
    eventually(|| match http(cluster, node, "GET /ready") {
        (found, body) if found == status && body.contains(words) => Ok(()),
        other => Err(format!("{other:?}")),
    })
    .await;
}

#[tokio::test]
async fn the_figures_count_what_was_done() {
    let cluster =
        Fixture::started(1, &["--http=127.0.0.1:0", "--shards=2", "--reads=quorum", "--quota=5MB"]).await;
    let kv = cluster.kv();
    for key in 0..10 {
        kv.put([key], "v").await.unwrap();
        kv.get([key]).await.unwrap();
    }
    for (series, expected) in [
        ("committed_commands_total", 10.0),
        ("commit_seconds_count", 10.0),
        ("commit_seconds_bucket{le=\"+Inf\"}", 10.0),
        ("reads_total{by=\"quorum\"}", 10.0),
        ("reads_total{by=\"lease\"}", 0.0),
        ("proposed_slots_total{path=\"regular\"}", 0.0),
        ("groups_led", 12.0),
        ("lag_slots", 0.0),
        ("quota_bytes", 5e6),
    ] {
        assert_eq!(total(&cluster, series), expected, "{series}");
    }
    for series in
        ["proposed_slots_total{path=\"fast\"}", "sync_seconds_count", "pipeline_slots_sum", "elections_total"]
    {
        assert!(total(&cluster, series) >= 10.0, "{series}");
    }
    assert!(total(&cluster, "network_bytes_total{direction=\"sent\"}") > 1000.0);
    let now = std::time::UNIX_EPOCH.elapsed().unwrap().as_secs_f64();
    for series in ["certificate_expiry_timestamp_seconds", "ca_expiry_timestamp_seconds"] {
        assert_eq!(((total(&cluster, series) - now) / 86_400.0).round(), 3650.0);
    }
    assert_eq!([http(&cluster, 0, "GET /").0, http(&cluster, 0, "POST /ready").0], [404, 405]);
}

#[tokio::test]
async fn the_figures_tell_of_each_link_and_of_the_flow_of_writes() {
    let cluster = Fixture::started(3, &["--http=127.0.0.1:0"]).await;
    cluster.kv().put("k", "v").await.unwrap();
    for (node, peers) in [["n2", "n3"], ["n1", "n3"], ["n1", "n2"]].into_iter().enumerate() {
        eventually(|| {
            let page = http(&cluster, node, "GET /metrics").1;
            let value = |series: &str| value_of(&page, series);
            let is_link_idle = |peer: &str| {
                let value = |name| value(&format!("peer_{name}{{peer=\"{peer}\"}}"));
                value("round_trip_seconds") > Some(0.0)
                    && value("loss_ratio").is_some_and(|loss| (0.0..=1.0).contains(&loss))
                    && value("backlog_bytes") == Some(0.0)
            };
            let is_right = peers.into_iter().all(is_link_idle)
                && page.matches("{peer=").count() == 3 * peers.len()
                && ["slow", "expired_total"].map(value) == [Some(0.0); 2]
                && value("clock_offset_seconds").is_some()
                && ["log_time_ahead_seconds", "dropped_log_lines_total"].map(value) == [Some(0.0); 2]
                && value("write_window_bytes") > Some(0.0);
            if is_right { Ok(()) } else { Err(page) }
        })
        .await;
    }
}

#[tokio::test]
async fn readiness_status_and_the_log_follow_the_loss_of_nodes() {
    let mut cluster = Fixture::new(3, &["--http=127.0.0.1:0", "--leaders=spread"]);
    cluster.start(0).unwrap();
    cluster.await_log(0, "is up").await;
    await_readiness(&cluster, 0, 503, "waits for n2, n3").await;
    cluster.start_all().await.unwrap();
    await_readiness(&cluster, 0, 200, "ready").await;
    let leads = |status: &loggos::Status, name: &str| {
        status.groups.iter().any(|it| it.leader.as_deref() == Some(name))
    };
    cluster.wait_until(|status| leads(status, "n2") && leads(status, "n3")).await.unwrap();
    let status =
        |cluster: &Fixture| String::from_utf8(cluster.loggos(&["status"]).output().unwrap().stdout).unwrap();
    eventually(|| Some(status(&cluster)).filter(|it| it.contains(": healthy\n")).ok_or("unhealthy".into()))
        .await;

    assert!(cluster.terminate(2).await);
    let logs = || cluster.log(0) + &cluster.log(1);
    eventually(|| Some(()).filter(|()| logs().contains(": n3 handed over")).ok_or_else(logs)).await;
    assert!(logs().contains(": a majority heard from no leader"));
    cluster.kill(1);
    await_readiness(&cluster, 0, 503, "no majority: the voters on n2, n3 are missing").await;
    let words =
        ["UNHEALTHY\n  no leader, so no service, in 12 of 12 groups", "\n  n2 is down", "\n  n3 is down"];
    eventually(|| {
        Some(status(&cluster))
            .filter(|it| words.iter().all(|word| it.contains(word)))
            .ok_or_else(|| status(&cluster))
    })
    .await;
    assert_eq!(total(&cluster, "ready"), 0.0);
}

#[tokio::test]
async fn verify_finds_equal_replicas_under_load_in_each_mode() {
    for mode in [loggos::Mode::ForcedLog, loggos::Mode::Winter, loggos::Mode::Summer] {
        let mut cluster = Fixture::new(3, &[]);
        let flags = cluster.mode_flags(mode).unwrap();
        cluster.set_flags(flags);
        cluster.start_all().await.unwrap();
        let load = Load::start(cluster.kv());
        load.progress().await;
        let said = succeed(cluster.loggos(&["verify", "--timeout=60s"])).await;
        assert_eq!(said, "The replicas are equal in all 12 groups.\n");
        cluster.kill(0);
        assert_eq!(succeed(cluster.loggos(&["verify", "--timeout=60s"])).await, said);
        load.verify().await;
        if mode == loggos::Mode::Summer {
            cluster.kill(1);
            assert_fails(
                &mut cluster.loggos(&["verify", "--timeout=30s"]),
                3,
                &["n1 is down", "nothing to compare"],
            );
        }
    }
}

/// The store, but where a value says `clock` it stores the time.
#[derive(Default)]
struct Careless(Store);

impl StateMachine for Careless {
    fn apply(&mut self, context: &Context, command: &[u8], reply: &mut Vec<u8>) {
        let timed = command
            .strip_suffix(b"clock")
            .map(|start| [start, format!("{:?}", Instant::now()).as_bytes()].concat());
        self.0.apply(context, timed.as_deref().unwrap_or(command), reply);
    }

    fn query(&self, query: &[u8], reply: &mut Vec<u8>) {
        self.0.query(query, reply);
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        self.0.snapshot()
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        self.0.restore(snapshot)
    }
}

#[tokio::test]
async fn verify_names_the_group_and_the_node_of_a_machine_that_is_not_deterministic() {
    let mut cluster = Fixture::new(3, &[]);
    let node = Node::builder("n2", cluster.addresses().clone(), cluster.certs()).dir(cluster.data(1));
    let node = node.shards(1).io(Io::Portable).start(|_| Careless::default()).unwrap();
    for node in [0, 2] {
        cluster.start(node).unwrap();
    }
    cluster.wait_until(|status| status.nodes.iter().all(|node| node.is_ready)).await.unwrap();
    cluster.kv().put("k", "v").await.unwrap();
    succeed(cluster.loggos(&["verify", "--timeout=60s"])).await;

    cluster.kv().put("k", "clock").await.unwrap();
    let output = cluster.loggos(&["verify", "--timeout=60s"]).output().unwrap();
    let (said, group) = (String::from_utf8(output.stdout).unwrap(), loggos_kv::route(b"k") % 12);
    assert!(said.starts_with(&format!("group {group} has 2 states at slot ")), "{said}");
    assert!(said.ends_with(": one on n1 and n3, one on n2\n") && said.lines().count() == 1, "{said}");
    assert_eq!(output.status.code(), Some(3));

    let handle = node.handle();
    assert_eq!(handle.metrics().await.unwrap().batch_commands.sum(), 2);
    node.shutdown().unwrap();
    assert!(handle.metrics().await.is_none());
}
