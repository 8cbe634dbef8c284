//! Files that rot, are cut short, or are put back from an older copy.

use loggos_client::GroupStatus;
use rustix::process::Signal;

use crate::*;

const SEGMENT: &str = "shard-0-0000000001.wal";

/// Nodes that have all stopped, with three keys on each. The first is in one group, and the others in the
/// other.
async fn stopped_with_values(nodes: usize) -> (Fixture, [String; 3]) {
    let mut cluster = Fixture::started(nodes, &["--shards=1", "--groups=2"]).await;
    let of_group = |group| {
        (0..).map(|key: u32| key.to_string()).filter(move |key| loggos_kv::route(key.as_bytes()) % 2 == group)
    };
    let keys: [_; 3] = Vec::from_iter(of_group(0).take(1).chain(of_group(1).take(2))).try_into().unwrap();
    for (index, key) in keys.iter().enumerate() {
        cluster.kv().put(key, value(index)).await.unwrap();
    }
    let is_level = |group: &GroupStatus| group.applied.values().min() == group.applied.values().max();
    cluster.wait_until(|status| status.groups.iter().all(is_level)).await.unwrap();
    (0..nodes).for_each(|node| assert!(cluster.stop(node, Signal::TERM)));
    (cluster, keys)
}

fn value(index: usize) -> String {
    format!("value number {index}")
}

async fn assert_has_values(cluster: &Fixture, keys: &[String]) {
    let kv = cluster.kv();
    for (index, key) in keys.iter().enumerate() {
        assert_eq!(persist(|| kv.get(key)).await.unwrap(), value(index));
    }
}

fn flip(file: &Path, text: &str) {
    let mut bytes = fs::read(file).unwrap();
    let start = bytes.windows(text.len()).position(|window| window == text.as_bytes()).unwrap();
    bytes[start] ^= 1;
    fs::write(file, bytes).unwrap();
}

/// Leaves a node's log with neither copy of its promises.
fn cut_the_log_short(cluster: &Fixture, node: usize) -> PathBuf {
    let segment = cluster.data(node).join(SEGMENT);
    fs::File::options().write(true).open(&segment).unwrap().set_len(5000).unwrap();
    segment
}

fn inspect(cluster: &Fixture, node: usize) -> (Option<i32>, String) {
    let output = loggos(&["inspect", cluster.data(node).to_str().unwrap()]).output().unwrap();
    (output.status.code(), String::from_utf8(output.stdout).unwrap())
}

#[tokio::test]
async fn d10_rot_on_every_node_is_named_by_inspect_and_repaired_unaided() {
    let (mut cluster, keys) = stopped_with_values(3).await;
    for node in 0..3 {
        flip(&cluster.data(node).join(SEGMENT), &value(node));
        flip(&cluster.data(node).join("identity"), "LOGGOSID");
        flip(&cluster.data(node).join("shard-0.manifest"), "LOGGOSMF");
    }
    let (status, text) = inspect(&cluster, 0);
    assert!(
        status == Some(3)
            && text.contains("DAMAGED: slot 1 of group 0")
            && text.contains("group 0 has lost slot 1,"),
        "{text}"
    );
    cluster.start_all().await.unwrap();
    assert_has_values(&cluster, &keys).await;
    assert!((0..3).all(|node| !cluster.data(node).join("damaged-1").exists()));
}

#[tokio::test]
async fn d10_with_no_good_copy_only_that_group_stops_and_says_so() {
    let (mut cluster, keys) = stopped_with_values(1).await;
    flip(&cluster.data(0).join(SEGMENT), &value(1));
    cluster.start(0).unwrap();
    cluster.await_log(0, "group 1 has lost slot 1 to damage").await;
    assert_has_values(&cluster, &keys[..1]).await;
    assert_fails(&mut cluster.loggos(&["get", &keys[2], "--timeout=1s"]), 3, &["did not happen"]);
    assert!(
        succeed(cluster.loggos(&["status"]))
            .await
            .contains("a damaged replica waits for a good copy in 1 of 2 groups: 1")
    );
    assert_fails(
        &mut cluster.loggos(&["verify", "--timeout=1s"]),
        3,
        &["n1's replica of group 1 is damaged"],
    );
}

#[tokio::test]
async fn d11_an_older_copy_is_noticed_by_peers_that_have_restarted_too_and_the_node_rejoins() {
    let (mut cluster, keys) = stopped_with_values(3).await;
    let copy = cluster.dir().join("copy");
    assert!(Command::new("cp").arg("-r").args([&cluster.data(0), &copy]).status().unwrap().success());
    cluster.start_all().await.unwrap();
    cluster.kv().put("later", "write").await.unwrap();
    (0..3).for_each(|node| assert!(cluster.stop(node, Signal::TERM)));
    fs::remove_dir_all(cluster.data(0)).unwrap();
    fs::rename(copy, cluster.data(0)).unwrap();

    cluster.start_all().await.unwrap();
    assert!(cluster.log(0).contains("has gone back in time") && cluster.data(0).join("damaged-1").exists());
    cluster.kill(1);
    assert_has_values(&cluster, &keys).await;
    assert_eq!(cluster.kv().get("later").await.unwrap().unwrap(), "write");
}

/// By its old map it has the only replicas, and those may go on from an older copy.
#[tokio::test]
async fn d11_a_founder_that_has_grown_is_not_let_in_with_a_copy_from_when_it_was_alone() {
    let flags = ["--shards=1", "--groups=1", "--replicas=3"];
    let mut cluster = Fixture::new(3, &flags);
    let (nodes, copy) = (cluster.addresses().nodes().to_vec(), cluster.dir().join("copy"));
    cluster.set_view(0, nodes[0].to_string().parse().unwrap());
    cluster.start(0).unwrap();
    cluster.kv().put("early", "write").await.unwrap();
    assert!(cluster.stop(0, Signal::TERM));
    assert!(Command::new("cp").arg("-r").args([&cluster.data(0), &copy]).status().unwrap().success());
    cluster.start(0).unwrap();
    cluster.set_flags(flags.into_iter().chain(["--join"]));
    for (node, address) in nodes.iter().enumerate().skip(1) {
        cluster.start(node).unwrap();
        succeed(cluster.loggos(&["node", "add", &address.to_string(), "--timeout=60s"])).await;
    }
    assert!(cluster.stop(0, Signal::TERM));
    fs::remove_dir_all(cluster.data(0)).unwrap();
    fs::rename(copy, cluster.data(0)).unwrap();

    cluster.set_flags(flags);
    assert_fails(&mut cluster.command(0), 3, &["has gone back in time"]);
    assert_eq!(cluster.kv().get("early").await.unwrap().unwrap(), "write");
}

#[tokio::test]
async fn d2_files_that_may_have_lost_a_promise_are_set_aside_and_the_node_votes_again() {
    let (mut cluster, keys) = stopped_with_values(3).await;
    let segment = cut_the_log_short(&cluster, 1);
    let damaged = fs::read(&segment).unwrap();
    cluster.start_all().await.unwrap();
    assert!(cluster.log(1).contains(&format!("{} is damaged", segment.display())));
    assert!(fs::read(cluster.data(1).join("damaged-1").join(SEGMENT)).unwrap() == damaged);
    cluster.kill(0);
    assert_has_values(&cluster, &keys).await;
}

#[tokio::test]
async fn d3_that_on_a_majority_names_the_file_and_is_recovered_from_the_survivor() {
    let (mut cluster, keys) = stopped_with_values(3).await;
    let [segment, _] = [0, 1].map(|node| cut_the_log_short(&cluster, node));
    (0..3).for_each(|node| cluster.start(node).unwrap());
    cluster.await_log(0, &format!("It lost its memory: {} is damaged", segment.display())).await;
    assert!(cluster.log(0).contains("loggos recover"));
    assert_fails(&mut cluster.loggos(&["get", "k", "--timeout=50s"]), 3, &["no majority", "n1, n2"]);

    succeed(cluster.loggos(&["recover", "--yes"])).await;
    cluster.start_all().await.unwrap();
    assert_has_values(&cluster, &keys).await;
}

#[tokio::test]
async fn d3_that_on_the_only_copy_is_refused_by_name_and_left_alone() {
    let (cluster, _) = stopped_with_values(1).await;
    let (segment, before) = (cut_the_log_short(&cluster, 0), contents(&cluster.data(0)));
    assert_fails(&mut cluster.command(0), 3, &[segment.to_str().unwrap(), "is damaged"]);
    assert_eq!(contents(&cluster.data(0)), before);
}
