//! Nodes that lose their memory, join, leave and are recovered, under load and by the command line.

use std::io::Write;

use loggos_client::{Cause, Error};
use rustix::process::Signal;

use crate::{load::Load, *};

#[tokio::test]
async fn m2_winter_outlives_restarts_in_turn_and_writes_no_file() {
    let mut cluster = Fixture::started(3, &["--mode=winter"]).await;
    let load = Load::start(cluster.kv());
    for (node, signal) in [(0, Signal::KILL), (1, Signal::KILL), (2, Signal::TERM), (0, Signal::KILL)] {
        load.progress().await;
        cluster.stop(node, signal);
        let status = cluster.start_all().await.unwrap();
        assert!(status.groups.iter().all(|group| group.voters.len() == 3));
    }
    load.verify().await;
    assert!((0..3).all(|node| !cluster.data(node).exists()));
}

#[tokio::test]
async fn m1_each_node_in_turn_comes_back_with_an_empty_directory() {
    let mut cluster = Fixture::started(3, &["--shards=2"]).await;
    let (load, id) = (Load::start(cluster.kv()), cluster.start_all().await.unwrap().cluster_id);
    for node in 0..3 {
        load.progress().await;
        cluster.kill(node);
        fs::remove_dir_all(cluster.data(node)).unwrap();
        assert_eq!(cluster.start_all().await.unwrap().cluster_id, id);
    }
    load.verify().await;
}

#[tokio::test]
async fn m3_recover_says_what_may_be_lost_asks_first_and_fences_the_old_members() {
    for mode in ["--mode=winter", "--mode=forced-log"] {
        let mut cluster = Fixture::started(3, &[mode]).await;
        let (old, id) = (cluster.kv(), cluster.start_all().await.unwrap().cluster_id);
        old.put("k", "v").await.unwrap();
        assert_fails(&mut cluster.loggos(&["recover", "--yes"]), 3, &["nothing to recover"]);
        cluster
            .wait_until(|status| status.groups.iter().any(|group| group.applied["n1"].0 > 0))
            .await
            .unwrap();
        (1..3).for_each(|node| cluster.kill(node));
        cluster.await_log(0, "loggos recover").await;
        assert_fails(
            &mut cluster.loggos(&["recover"]),
            3,
            &["n2, n3 will be fenced off", "WILL BE LOST", "not confirmed"],
        );

        let mut asked =
            cluster.loggos(&["recover"]).stdin(Stdio::piped()).stderr(Stdio::null()).spawn().unwrap();
        asked.stdin.take().unwrap().write_all(b"yes\n").unwrap();
        assert!(asked.wait().unwrap().success());
        let status = cluster.wait_until(|_| true).await.unwrap();
        assert!(status.cluster_id != id && status.nodes.len() == 1);
        assert!(status.warnings().concat().contains("should have 3 copies, and there are nodes for only 1"));
        assert_eq!(cluster.kv().get("k").await.unwrap().unwrap(), "v");
        let refused = old.client().with_timeout(Duration::from_secs(2)).read(0, "").await;
        assert!(matches!(refused, Err(Error::DidNotHappen(Cause::ClusterChanged(..)))), "{refused:?}");
        assert_fails(
            &mut cluster.command(1),
            2,
            &[if mode == "--mode=winter" { "n2 was removed" } else { "n2 is fenced off" }],
        );
    }
}

#[tokio::test]
async fn m5_a_cluster_grows_and_its_founders_leave_and_are_told_so() {
    let mut cluster = Fixture::new(6, &["--shards=2"]);
    let nodes = cluster.addresses().nodes().to_vec();
    let view = |node: usize| {
        Vec::from_iter(nodes[..3].iter().chain(nodes.get(node).filter(|_| node > 2)).map(ToString::to_string))
            .join(",")
    };
    (0..6).for_each(|node| cluster.set_view(node, view(node).parse().unwrap()));
    (0..3).for_each(|node| cluster.start(node).unwrap());
    let founders = loggos_client::Client::connect(view(0).parse().unwrap(), cluster.certs()).unwrap();
    let load = Load::start(Kv::new(founders.with_timeout(EVENTUALLY)));
    load.progress().await;
    assert_fails(&mut cluster.loggos(&["node", "remove", "n1"]), 3, &["2 of its 3 replicas", "--shrink"]);

    cluster.set_flags(["--shards=1", "--join"]);
    let add = |cluster: &Fixture, node: usize, timeout| {
        cluster.loggos(&["node", "add", &nodes[node].to_string(), timeout])
    };
    assert!(said_by(add(&cluster, 3, "--timeout=0s")).await.contains("does not answer yet"));
    for node in 3..6 {
        cluster.start(node).unwrap();
        assert!(said_by(add(&cluster, node, "--timeout=60s")).await.contains("holds its share"));
    }
    let shares = async |cluster: &mut Fixture, expected: (usize, usize)| {
        let is_even = |status: &loggos_client::Status| {
            status.nodes.iter().map(|node| &node.address.name).all(|name| {
                let votes = status.groups.iter().filter(|group| group.voters.contains(name)).count();
                (votes, status.groups.iter().filter(|group| group.leader.as_ref() == Some(name)).count())
                    == expected
            })
        };
        cluster.wait_until(is_even).await.unwrap().nodes.len()
    };
    assert_eq!(shares(&mut cluster, (6, 2)).await, 6);

    for name in ["n1", "n2", "n3"] {
        said_by(cluster.loggos(&["node", "remove", name])).await;
        let last_words = eventually(|| cluster.check().err().ok_or(format!("{name} still runs"))).await;
        assert!(last_words.to_string().contains(&format!("{name} was removed")), "{last_words}");
    }
    said_by(cluster.loggos(&["node", "remove", "n1"])).await;
    assert_fails(&mut cluster.loggos(&["node", "remove", "n9"]), 3, &["no node \"n9\""]);
    assert_fails(&mut cluster.command(0), 2, &["n1 was removed"]);
    assert_eq!(shares(&mut cluster, (12, 4)).await, 3);

    said_by(cluster.loggos(&["node", "drain", "n4"])).await;
    let status = cluster.wait_until(|_| true).await.unwrap();
    assert!(
        status.nodes[0].is_draining
            && status.groups.iter().all(|group| group.leader.as_deref() != Some("n4"))
    );
    assert!(cluster.stop(3, Signal::TERM));
    cluster.start(3).unwrap();
    cluster.wait_until(|status| status.nodes[0].is_ready && !status.nodes[0].is_draining).await.unwrap();
    load.verify().await;
}

#[tokio::test]
async fn a_replaced_machine_is_found_at_its_new_address_though_all_flags_have_the_old() {
    let mut cluster = Fixture::started(3, &["--shards=1"]).await;
    let mut nodes = cluster.addresses().nodes().to_vec();
    cluster.kill(2);
    fs::remove_dir_all(cluster.data(2)).unwrap();
    nodes[2].port += 1;
    cluster.set_view(2, Vec::from_iter(nodes.iter().map(ToString::to_string)).join(",").parse().unwrap());
    cluster.start(2).unwrap();
    assert!(
        said_by(cluster.loggos(&["node", "add", &nodes[2].to_string(), "--timeout=60s"]))
            .await
            .contains("holds its share")
    );
    let kv = cluster.kv();
    for key in 0..40u8 {
        kv.put([key], "v").await.unwrap();
    }
}
