//! Real nodes on bad networks. The tests check outcomes and counts, never speed.

use std::{
    fs,
    process::Command,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, TryStreamExt, stream};
use loadgen::{Conditions, Flags, Relay, Traffic, key};
use loggos::Mode;
use loggos_client::{PeerStatus, Status};
use loggos_kv::Kv;
use loggos_server::{LocalCluster, Program};
use tempfile::TempDir;

const LOADGEN: &str = env!("CARGO_BIN_EXE_loadgen");
/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(60);
/// For the tests that count. A busy machine must not cause elections, which fail calls and repeat writes.
const PATIENT: &str = "--election-timeout=1s";

/// Three nodes that are ready, with a relay between them.
struct Rig {
    cluster: LocalCluster,
    relay: Relay,
    _scratch: TempDir,
}

impl Rig {
    async fn start(net: &str, flags: &[&str]) -> Self {
        let scratch = tempfile::tempdir().unwrap();
        let program = Program { path: LOADGEN.into(), prefix: vec!["loggos".into()] };
        let mut cluster = LocalCluster::new(program, scratch.path(), 3, Some(1)).unwrap();
        cluster.set_flags(["--shards=1"].iter().chain(flags).copied());
        let relay = Relay::insert(&mut cluster).unwrap();
        relay.set_conditions(net.parse().unwrap());
        cluster.start_all().await.unwrap();
        Self { cluster, relay, _scratch: scratch }
    }

    fn kv(&self) -> Kv {
        Kv::new(self.cluster.client().unwrap().with_timeout(EVENTUALLY))
    }

    /// Writes so many keys, and each write must succeed.
    async fn write(&self, keys: u64, value_bytes: usize, in_flight: usize) {
        let (kv, value) = (self.kv(), vec![7; value_bytes]);
        let writes = stream::iter(0..keys).map(|number| kv.put(key(number), &value));
        writes.buffer_unordered(in_flight).try_collect::<Vec<_>>().await.unwrap();
    }

    fn traffic(&self) -> Traffic {
        self.relay.traffic().into_iter().sum()
    }

    /// The flags that aim a program at this cluster.
    fn target(&self) -> [String; 2] {
        [
            format!("--cluster={}", self.cluster.addresses()),
            format!("--certs={}", self.cluster.certs().display()),
        ]
    }

    /// What a command of `loggos` prints, which must succeed.
    fn loggos(&self, args: &[&str]) -> String {
        let output = Command::new(LOADGEN).arg("loggos").args(args).args(self.target()).output().unwrap();
        assert!(output.status.success(), "{output:?}");
        String::from_utf8(output.stdout).unwrap()
    }
}

fn groups_led(status: &Status, name: &str) -> usize {
    status.groups.iter().filter(|group| group.leader.as_deref() == Some(name)).count()
}

/// Whether all three replicas of each group have applied the same slots.
fn is_level(status: &Status) -> bool {
    status
        .groups
        .iter()
        .all(|group| group.applied.values().filter(|&&slot| Some(slot) == group.foremost()).count() == 3)
}

/// The writes in flight take the links seconds, which is long enough for every timer that repeats a message.
#[tokio::test]
async fn n6_large_values_cross_a_slow_link_without_errors_and_about_once() {
    let (writes, value_bytes) = (48, 1_000_000);
    let mut rig = Rig::start("rate=100Mbit", &[PATIENT]).await;
    rig.write(writes, value_bytes, 32).await;
    rig.cluster.wait_until(is_level).await.unwrap();
    let (needed, traffic) = (2 * writes * value_bytes as u64, rig.traffic());
    assert!((needed..needed * 3 / 2).contains(&traffic.sent_bytes), "{needed} are needed: {traffic:?}");
}

/// Each write goes to two followers, so the three links together carry fewer than 750 a second.
///
/// Now and then a link is held up for seconds, which leaves one window of writes in doubt. The run is long enough for
/// their share to be a rate, and not the luck of one such moment.
#[tokio::test]
async fn n7_writes_go_on_under_overload_and_the_rest_did_not_happen() {
    let rig = Rig::start("rate=4Mbit,rtt=10ms,mtu=1500", &[PATIENT]).await;
    let load =
        "loadgen --rate=3000 --value-size=1000 --warm-up=2s --duration=40s".split(' ').map(String::from);
    let flags = Flags::parse_checked(load.chain(rig.target())).unwrap();
    let report = loadgen::measure(&flags, Mode::ForcedLog, None).await.unwrap();

    let (failures, json) = (&report.failures, serde_json::to_string(&report).unwrap());
    assert!(report.worst_second() > Some(0), "{json}");
    assert!(failures.did_not_happen > report.ops, "{json}");
    assert!(failures.outcome_unknown <= report.errors / 100, "{json}");
    // Only a call whose outcome is unknown may have met something else.
    assert!(failures.error_kinds.get("overloaded") >= Some(&failures.did_not_happen), "{json}");
}

#[tokio::test]
async fn n8_a_slow_node_is_named_and_leads_nothing_until_it_is_healed() {
    let mut rig = Rig::start("", &["--leaders=spread"]).await;
    rig.cluster.wait_until(|status| groups_led(status, "n1") > 0).await.unwrap();

    // Each of its datagrams takes 80 ± 40 ms.
    rig.relay.set_conditions_of(0, "rtt=160ms,jitter=40ms".parse().unwrap());
    rig.write(200, 100, 16).await;
    let is_relieved = |status: &Status| {
        let is_far = |peer: &PeerStatus| peer.round_trip >= Some(Duration::from_millis(40));
        let slow = Vec::from_iter(status.nodes.iter().map(|node| node.is_slow));
        groups_led(status, "n2") + groups_led(status, "n3") == status.groups.len()
            && slow == [true, false, false]
            && status.nodes[0].peers.iter().filter(|peer| is_far(peer)).count() == 2
    };
    rig.cluster.wait_until(is_relieved).await.unwrap();
    rig.write(200, 100, 16).await;
    let start = Instant::now();
    while let Some(text) = Some(rig.loggos(&["status"])).filter(|text| !shows_n1_slow(text)) {
        assert!(start.elapsed() < EVENTUALLY, "{text}");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }

    rig.relay.set_conditions_of(0, Conditions::default());
    rig.cluster.wait_until(|status| !status.nodes[0].is_slow && groups_led(status, "n1") > 0).await.unwrap();
}

/// Whether the text of `status` has n1 among its problems, its state, and a long round trip to each peer.
fn shows_n1_slow(text: &str) -> bool {
    let is_far = |line: &&str| match Vec::from_iter(line.split_whitespace())[..] {
        ["n1", "n2" | "n3", round_trip, "ms", ..] => round_trip.parse::<f64>().unwrap() >= 40.0,
        _ => false,
    };
    text.contains("\n  n1 is slow") && text.contains("up, slow") && text.lines().filter(is_far).count() == 2
}

#[tokio::test]
async fn n9_a_wiped_node_gets_ready_over_a_long_lossy_link() {
    let (keys, value_bytes) = (300, 10_000);
    let mut rig = Rig::start("mtu=1500", &[PATIENT]).await;
    rig.write(keys, value_bytes, 16).await;
    rig.cluster.wait_until(is_level).await.unwrap();

    rig.relay.set_conditions("rtt=50ms,loss=1%,mtu=1500".parse().unwrap());
    rig.cluster.kill(2);
    fs::remove_dir_all(rig.cluster.data(2)).unwrap();
    let before = rig.traffic();
    rig.cluster.start(2).unwrap();
    rig.write(20, value_bytes, 1).await;
    rig.cluster.wait_until(|status| status.nodes.iter().all(|node| node.is_ready)).await.unwrap();

    let traffic = rig.traffic().since(before);
    assert!(traffic.passed_bytes > keys * value_bytes as u64 && traffic.dropped_by_loss > 0, "{traffic:?}");
    assert_eq!(rig.loggos(&["verify", "--timeout=60s"]), "The replicas are equal in all 12 groups.\n");
}
