//! Replicas, groups, zones and read-only nodes, changed under load and by the command line.

use std::io::{self, Read};

use loggos::{Context, Node, StateMachine};
use loggos_client::Status;
use rustix::process::Signal;

use crate::{load::Load, *};

/// Starts a node with one founder, the first. Any other is added.
async fn start(cluster: &mut Fixture, node: usize, flags: &[&str]) -> String {
    let nodes = cluster.addresses().nodes().to_vec();
    let view = if node == 0 { nodes[0].to_string() } else { format!("{},{}", nodes[0], nodes[node]) };
    cluster.set_view(node, view.parse().unwrap());
    cluster.set_flags(
        ["--shards=2", "--groups=3"].iter().chain(flags).chain((node > 0).then_some(&"--join")).copied(),
    );
    cluster.start(node).unwrap();
    if node == 0 {
        cluster.wait_until(|status| status.nodes[0].is_ready).await.unwrap();
        return String::new();
    }
    said_by(cluster.loggos(&["node", "add", &nodes[node].to_string(), "--timeout=60s"])).await
}

async fn status(cluster: &mut Fixture) -> Status {
    cluster.wait_until(|_| true).await.unwrap()
}

#[tokio::test]
async fn one_node_grows_to_six_in_three_zones_and_then_loses_a_zone() {
    let mut cluster = Fixture::new(6, &[]);
    let zones = ["--zone=a", "--zone=b", "--zone=c"];
    start(&mut cluster, 0, &zones[..1]).await;
    let load = Load::start(cluster.kv());
    assert_fails(&mut cluster.loggos(&["replicas", "3"]), 3, &["there are 1: add nodes first"]);
    for node in 1..6 {
        let said = start(&mut cluster, node, &[zones[node % 3]]).await;
        assert!(said.contains("only one copy") && said.contains("Run `loggos replicas"), "{said}");
    }
    let shown = succeed(cluster.loggos(&["status"])).await;
    assert!(
        shown.contains("Run `loggos replicas 3`") && shown.contains("losing zone a would cost"),
        "{shown}"
    );
    assert!(!shown.contains("healthy"), "{shown}");

    for replicas in [3, 5, 1, 3] {
        said_by(cluster.loggos(&["replicas", &replicas.to_string()])).await;
        assert!(status(&mut cluster).await.groups.iter().all(|group| group.voters.len() == replicas));
    }
    assert_fails(&mut cluster.loggos(&["groups", "7"]), 3, &["3 cannot become 7", "3, 6, 12, 24"]);
    let mut interrupted = cluster.loggos(&["groups", "12"]).stderr(Stdio::null()).spawn().unwrap();
    cluster.wait_until(|status| status.groups.len() > 3).await.unwrap();
    interrupted.kill().and_then(|()| interrupted.wait()).unwrap();
    assert!(said_by(cluster.loggos(&["groups", "12"])).await.contains("There are 12 groups"));

    assert_fails(&mut cluster.loggos(&["leaders", "--zone=x"]), 3, &["no node that votes is in zone x"]);
    said_by(cluster.loggos(&["leaders", "--zone=a"])).await;
    let is_in_a = |name: &Option<String>| matches!(name.as_deref(), Some("n1" | "n4"));
    let grown =
        cluster.wait_until(|status| status.groups.iter().all(|group| is_in_a(&group.leader))).await.unwrap();
    assert_eq!((grown.groups.len(), grown.warnings()), (12, Vec::new()));
    let json: serde_json::Value =
        serde_json::from_str(&succeed(cluster.loggos(&["status", "--json"])).await).unwrap();
    assert_eq!([&json["nodes"][4]["zone"], &json["leader_zone"]], ["b", "a"]);

    [0, 3].into_iter().for_each(|node| cluster.kill(node));
    load.progress().await;
    load.verify().await;
}

#[tokio::test]
async fn groups_that_were_split_outlive_a_kill_and_are_spread_over_the_shards_at_the_next_start() {
    let mut cluster = Fixture::started(3, &["--shards=2", "--groups=1"]).await;
    let load = Load::start(cluster.kv());
    load.progress().await;
    said_by(cluster.loggos(&["groups", "4"])).await;
    cluster.kill_all();
    cluster.start_all().await.unwrap();
    load.progress().await;
    // The flag may say what the cluster has now.
    cluster.set_flags(["--shards=3", "--groups=4"]);
    for node in 0..3 {
        assert!(cluster.stop(node, Signal::TERM));
        cluster.start_all().await.unwrap();
    }
    load.verify().await;
    assert!(succeed(cluster.loggos(&["verify", "--timeout=60s"])).await.contains("equal in all"));
}

#[tokio::test]
async fn a_read_only_node_holds_every_group_answers_reads_and_never_votes() {
    let mut cluster = Fixture::new(2, &[]);
    start(&mut cluster, 0, &["--http=127.0.0.1:0"]).await;
    cluster.kv().put("early", "1").await.unwrap();
    let nodes = cluster.addresses().nodes().to_vec();
    cluster.set_flags(["--shards=2", "--read-only"]);
    cluster.start(1).unwrap();
    let mut add = cluster.loggos(&["node", "add", &nodes[1].to_string(), "--timeout=60s"]);
    assert_fails(&mut add, 3, &["n2 was started for 12 groups", "Start it with --groups 3"]);
    assert_fails(&mut cluster.loggos(&["replicas", "2"]), 3, &["as many nodes that vote"]);
    cluster.kill(1);
    start(&mut cluster, 1, &["--read-only", "--http=127.0.0.1:0"]).await;
    assert_fails(&mut cluster.loggos(&["replicas", "2"]), 3, &["as many nodes that vote"]);
    assert_fails(&mut cluster.loggos(&["node", "remove", "n1", "--shrink"]), 3, &["last node that votes"]);
    said_by(cluster.loggos(&["groups", "6"])).await;
    let status = cluster.wait_until(|status| status.nodes.iter().all(|node| node.is_ready)).await.unwrap();
    assert!(status.groups.iter().all(|group| group.voters == ["n1"] && group.applied.contains_key("n2")));

    let beside = loggos_client::internal::connect_beside(cluster.addresses().clone(), &cluster.certs(), "n2");
    let near = Kv::new(beside.unwrap().with_timeout(EVENTUALLY));
    assert_eq!(near.get("early").await.unwrap().unwrap(), "1");
    for round in 0..200 {
        near.put([round % 16], [round]).await.unwrap();
        assert_eq!(near.get([round % 16]).await.unwrap().unwrap(), [round][..]);
    }
    assert!(monitoring::total(&cluster, r#"reads_total{by="follower"}"#) > 0.0);
}

/// Keeps its last command, and cannot be split.
#[derive(Default)]
struct Register(Vec<u8>);

impl StateMachine for Register {
    fn apply(&mut self, _: &Context, command: &[u8], _: &mut Vec<u8>) {
        self.0 = command.into();
    }

    fn query(&self, _: &[u8], reply: &mut Vec<u8>) {
        reply.extend(&self.0);
    }

    fn snapshot(&mut self) -> Box<dyn Read + Send> {
        Box::new(io::Cursor::new(self.0.clone()))
    }

    fn restore(&mut self, snapshot: &mut dyn Read) -> io::Result<()> {
        self.0.clear();
        snapshot.read_to_end(&mut self.0).map(drop)
    }
}

#[tokio::test]
async fn another_state_machine_is_backed_up_and_restored_by_the_command_but_not_split() {
    let embed = async |groups| {
        let mut cluster = Fixture::new(1, &[]);
        let node = Node::builder("n1", cluster.addresses().clone(), cluster.certs()).dir(cluster.data(0));
        let node = node.groups(groups).shards(1).start(|_| Register::default()).unwrap();
        cluster.wait_until(|status| status.nodes[0].is_ready).await.unwrap();
        (node, cluster)
    };
    let values = [vec![1; 3 << 20], b"two".to_vec()];
    let (node, old) = embed(2).await;
    for (route, value) in (0..).zip(&values) {
        node.handle().propose(route, value).await.unwrap();
    }
    assert_fails(&mut old.loggos(&["groups", "4"]), 3, &["the state machine on n1 cannot be split"]);
    let file = old.dir().join("backup");
    let file = file.to_str().unwrap();
    assert!(said_by(old.loggos(&["backup", file])).await.contains("in 2 groups"));
    assert_fails(&mut old.loggos(&["restore", file]), 3, &["only a new cluster can be filled"]);
    let (_node, unequal) = embed(3).await;
    assert_fails(&mut unequal.loggos(&["restore", file]), 3, &["it needs 2 groups"]);

    let (node, new) = embed(2).await;
    for _ in 0..2 {
        assert!(said_by(new.loggos(&["restore", file])).await.starts_with("Restored"));
    }
    for (route, value) in (0..).zip(&values) {
        assert_eq!(node.handle().read(route, "").await.unwrap(), value);
    }
}

#[tokio::test]
async fn a_command_finishes_though_nobody_reads_its_progress() {
    let mut cluster = Fixture::started(1, &["--groups=1"]).await;
    let (reader, writer) = io::pipe().unwrap();
    drop(reader);
    assert!(cluster.loggos(&["groups", "4", "--timeout=60s"]).stderr(writer).status().unwrap().success());
    assert_eq!(status(&mut cluster).await.groups.len(), 4);
}
