//! Summer mode, on three directories.

use loggos::{Mode, Status};
use loggos_core::Routing;
use rustix::process::Signal;

use crate::{load::Load, *};

fn summer(nodes: usize) -> Fixture {
    let mut cluster = Fixture::new(nodes, &[]);
    let flags = cluster.mode_flags(Mode::Summer).unwrap();
    cluster.set_flags(flags.into_iter().chain(["--shards=2".into()]));
    cluster
}

/// The node that leads the group of `key`.
fn leader(status: &Status, key: &str) -> usize {
    let routing = Routing::new(status.groups.len() as u32);
    let group = &status.groups[routing.group_of(loggos_kv::route(key.as_bytes())).0 as usize];
    status.nodes.iter().position(|node| Some(&node.address.name) == group.leader.as_ref()).unwrap()
}

fn take_away(disk: &Path) {
    fs::rename(disk, disk.with_extension("away")).unwrap();
}

fn put_back(disk: &Path) {
    fs::rename(disk.with_extension("away"), disk).unwrap();
}

#[tokio::test]
async fn a_pair_survives_the_loss_of_either_node_with_any_disk_and_then_of_both() {
    let mut cluster = summer(2);
    cluster.start_all().await.unwrap();
    let load = Load::start(cluster.kv());
    for (round, disk) in cluster.disks().iter().enumerate() {
        cluster.kill(round % 2);
        take_away(disk);
        load.progress().await;
        put_back(disk);
        cluster.start_all().await.unwrap();
    }
    cluster.kill_all();
    cluster.start(1).unwrap();
    load.progress().await;
    load.verify().await;
    assert!(!cluster.data(0).exists(), "a node keeps nothing of its own");
}

#[tokio::test]
async fn n4_with_two_disks_gone_it_stops_and_says_why_and_resumes_when_they_return() {
    let mut cluster = summer(3);
    cluster.start_all().await.unwrap();
    let (kv, [a, b, _]) = (cluster.kv(), cluster.disks());
    kv.put("k", "before").await.unwrap();
    for disk in [&a, &b] {
        take_away(disk);
    }
    for node in 0..3 {
        cluster.await_log(node, "no majority of the disks: nothing is served").await;
    }
    let words = ["did not happen", "no majority", a.to_str().unwrap(), b.to_str().unwrap()];
    assert_fails(&mut cluster.loggos(&["put", "k", "meanwhile", "--timeout=50s"]), 3, &words);
    assert_fails(&mut cluster.loggos(&["get", "k", "--timeout=50s"]), 3, &words);
    let status = String::from_utf8(cluster.loggos(&["status"]).output().unwrap().stdout).unwrap();
    assert_eq!(status.matches("BAD: cannot").count(), 6, "{status}");

    for disk in [&a, &b] {
        put_back(disk);
    }
    assert_eq!(persist(|| kv.get("k")).await.unwrap(), "before");
    persist(|| kv.put("k", "after")).await;
}

/// Its replacement has the same name, on another port. A client that knows only the old process has
/// sent it a write and a read, which it finds when it wakes.
#[tokio::test]
async fn p3_a_leader_that_is_paused_replaced_and_resumed_commits_nothing_and_serves_no_stale_read() {
    let (mut old, mut new) = (summer(1), summer(1));
    new.set_flags(old.mode_flags(Mode::Summer).unwrap());
    assert_eq!(leader(&old.start_all().await.unwrap(), "k"), 0);
    let stale = old.kv();
    stale.put("k", "1").await.unwrap();
    old.signal(0, Signal::STOP);
    new.start_all().await.unwrap();
    assert_eq!(new.kv().increment("k", 1).await, Ok(2));

    // So that the old process has to answer, it is left alone with the disks.
    new.signal(0, Signal::STOP);
    let calls = async { tokio::join!(stale.get("k"), stale.increment("k", 10)) };
    let wake = async {
        tokio::time::sleep(Duration::from_millis(100)).await;
        old.signal(0, Signal::CONT);
    };
    let ((read, sum), ()) = tokio::join!(calls, wake);
    assert!(matches!(read.unwrap().as_deref(), Some(b"2" | b"12")));
    assert_eq!(sum, Ok(12));
    old.await_log(0, "another node has a higher ballot").await;
}

#[tokio::test]
async fn m1_each_disk_in_turn_is_replaced_by_an_empty_directory_under_load() {
    let mut cluster = summer(2);
    cluster.start_all().await.unwrap();
    let load = Load::start(cluster.kv());
    for disk in cluster.disks() {
        take_away(&disk);
        let is_bad = |node: &loggos::NodeStatus| node.disks.iter().any(|disk| disk.problem.is_some());
        cluster.wait_until(|status| status.nodes.iter().all(is_bad)).await.unwrap();
        fs::create_dir(&disk).unwrap();
        let all_vote =
            |node: &loggos::NodeStatus| node.is_ready && node.disks.iter().all(loggos::DiskStatus::is_whole);
        cluster.wait_until(|status| status.nodes.iter().all(all_vote)).await.unwrap();
        load.progress().await;
    }
    cluster.kill_all();
    fs::remove_dir_all(&cluster.disks()[0]).unwrap();
    cluster.start_all().await.unwrap();
    load.verify().await;
}

#[tokio::test]
async fn o1_wrong_disks_and_what_summer_does_not_support_are_refused() {
    let (mut cluster, mut other) = (summer(2), summer(1));
    let ([a, b, c], [foreign, ..]) = (cluster.disks(), other.disks());
    let (link, missing) = (cluster.dir().join("link"), cluster.dir().join("missing"));
    std::os::unix::fs::symlink(&a, &link).unwrap();
    let refuses = |cluster: &mut Fixture, disks: &[&PathBuf], flag: &str, status, words: &str| {
        let disks = disks.iter().map(|disk| format!("--disks={}", disk.display()));
        cluster.set_flags(disks.chain(["--mode=summer".into()]).chain(flag.split(' ').map(Into::into)));
        assert_fails(&mut cluster.command(1), status, &[words]);
    };
    refuses(&mut cluster, &[&a, &b, &link], "--io=auto", 3, "it is the same disk as");
    refuses(&mut cluster, &[&a, &b, &missing], "--io=auto", 2, "only if all are there");
    refuses(&mut cluster, &[&a, &b, &c], "--join", 2, "no cluster is founded");
    refuses(&mut cluster, &[&a, &b, &c], "--replicas=1", 2, "takes no --replicas");
    refuses(&mut cluster, &[&a, &b, &c], "--groups=1 --shards=2", 2, "shards must be from 1 to 1");
    refuses(&mut cluster, &[], "--io=auto", 2, "needs shared disks");
    assert!([&a, &b, &c].into_iter().all(|disk| contents(disk).is_empty()));

    let flags = cluster.mode_flags(Mode::Summer).unwrap();
    cluster.set_flags(flags.into_iter().chain(["--shards=2".into()]));
    cluster.start_all().await.unwrap();
    other.start_all().await.unwrap();
    eventually(|| fs::metadata(foreign.join("label")).map_err(|error| error.to_string())).await;
    cluster.kill(1);
    refuses(&mut cluster, &[&foreign, &b, &c], "--io=auto", 3, "cannot be used: expected cluster");
    refuses(&mut cluster, &[&a, &b, &c], "--shards=1", 3, "expected shards 1, found shards 2");
    refuses(&mut cluster, &[&a, &b, &c], "--groups=5", 3, "expected groups 5, found groups 12");
    refuses(&mut cluster, &[&a, &b], "--io=auto", 3, "expected disks 2, found disks 3");
    for command in [&["node", "drain", "n1"][..], &["node", "remove", "n2"], &["recover", "--yes"]] {
        assert_fails(&mut cluster.loggos(command), 3, &["a summer cluster does not support that"]);
    }
}
