//! `--store disk`.

use rustix::process::Signal;

use crate::{load::Load, *};

const DISK: &[&str] = &["--store=disk", "--cache=1MiB", "--groups=2"];
const MEMORY: &[&str] = &["--groups=2"];
const KEYS: u32 = 3000;

fn pairs() -> Vec<(String, String)> {
    (0..KEYS).map(|number| (format!("key{number}"), format!("{number:01000}"))).collect()
}

async fn fill(kv: &Kv) {
    for few in pairs().chunks(100) {
        let write = async || kv.put_all(few).await.into_iter().collect::<Result<Vec<_>, _>>();
        persist(write).await;
    }
}

async fn expect_all(kv: &Kv) {
    for few in pairs().chunks(100) {
        let keys = Vec::from_iter(few.iter().map(|(key, _)| key));
        let found =
            persist(async || kv.get_all(&keys).await.into_iter().collect::<Result<Vec<_>, _>>()).await;
        assert!(found.iter().zip(few).all(|(found, (_, value))| found.as_deref() == Some(value.as_bytes())));
    }
}

async fn settle(cluster: &mut Fixture) {
    let is_whole =
        |group: &loggos_client::GroupStatus| group.wanted.iter().all(|name| group.voters.contains(name));
    cluster
        .wait_until(|status| {
            status.nodes.iter().all(|node| node.is_ready) && status.groups.iter().all(is_whole)
        })
        .await
        .unwrap();
    succeed(cluster.loggos(&["verify", "--timeout=60s"])).await;
}

/// The files of a node's first group that hold many pairs.
fn large_files(cluster: &Fixture, node: usize) -> Vec<PathBuf> {
    let list =
        |folder: PathBuf| fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.path());
    let tables = list(cluster.data(node).join("state-0-0")).flat_map(|tree| list(tree.join("tables")));
    tables.filter(|path| path.metadata().is_ok_and(|found| found.len() > 40_000)).collect()
}

#[tokio::test]
async fn a_cluster_is_converted_a_node_at_a_time_and_then_split_and_killed_under_load() {
    let mut cluster = Fixture::started(3, MEMORY).await;
    let (kv, load) = (cluster.kv(), Load::start(cluster.kv()));
    fill(&kv).await;
    for node in 0..3 {
        assert!(cluster.terminate(node).await);
        cluster.set_flags(DISK.iter().copied());
        assert_fails(&mut cluster.command(node), 3, &["expected store disk, found store memory", "--join"]);
        fs::remove_dir_all(cluster.data(node)).unwrap();
        cluster.set_flags(DISK.iter().copied().chain(["--join"]));
        cluster.start(node).unwrap();
        settle(&mut cluster).await;
        if node == 1 {
            said_by(cluster.loggos(&["groups", "4", "--timeout=60s"])).await;
        }
    }
    said_by(cluster.loggos(&["groups", "8", "--timeout=60s"])).await;
    cluster.kill_all();
    cluster.set_flags(MEMORY.iter().copied());
    assert_fails(&mut cluster.command(0), 3, &["expected store memory, found store disk"]);
    cluster.set_flags(DISK.iter().copied());
    cluster.start_all().await.unwrap();
    settle(&mut cluster).await;
    expect_all(&kv).await;
    load.verify().await;
}

#[tokio::test]
async fn a_node_whose_files_rot_answers_rightly_and_is_rebuilt_without_a_restart() {
    let mut cluster = Fixture::started(3, DISK).await;
    let kv = cluster.kv();
    fill(&kv).await;
    let status = cluster.wait_until(|status| status.groups[0].leader.is_some()).await.unwrap();
    let victim = status
        .nodes
        .iter()
        .position(|node| Some(&node.address.name) == status.groups[0].leader.as_ref())
        .unwrap();
    eventually(|| large_files(&cluster, victim).pop().ok_or("no commit".into())).await;

    cluster.signal(victim, Signal::STOP);
    for path in large_files(&cluster, victim) {
        let file = fs::File::options().write(true).open(&path).unwrap();
        for offset in (1000..file.metadata().unwrap().len() / 2).step_by(4000) {
            std::os::unix::fs::FileExt::write_all_at(&file, b"rot", offset).unwrap();
        }
    }
    cluster.signal(victim, Signal::CONT);
    expect_all(&kv).await;
    // A write looks its key up on every node, whichever leads by now.
    fill(&kv).await;
    cluster.await_log(victim, "the damaged files of group 0 were moved to").await;
    settle(&mut cluster).await;
    expect_all(&kv).await;
    assert!(cluster.data(victim).join("damaged-state-0").is_dir());
}

#[tokio::test]
async fn a_damaged_folder_costs_a_start_only_that_folder_and_the_only_copy_is_left_alone() {
    for nodes in [3, 1] {
        let mut cluster = Fixture::started(nodes, DISK).await;
        fill(&cluster.kv()).await;
        assert!(cluster.terminate(0).await);
        fs::write(cluster.data(0).join("state-0-0/head"), "rot").unwrap();
        if nodes == 1 {
            assert_fails(&mut cluster.command(0), 3, &["state-0-0", "its head fails its checksum"]);
            assert!(!cluster.data(0).join("damaged-state-0").exists());
            continue;
        }
        cluster.start(0).unwrap();
        settle(&mut cluster).await;
        assert!(
            cluster.data(0).join("damaged-state-0").is_dir() && !cluster.data(0).join("damaged-1").exists()
        );
    }
}

#[test]
fn flags_that_do_not_suit_the_store_are_refused() {
    for (flags, words) in [
        (&["--store=disk", "--mode=winter"][..], "winter mode keeps no file on a node"),
        (&["--cache=1GiB"], "--cache needs --store disk"),
        (&["--store=disk", "--cache=256"], "--cache must be at least 1.0 MiB"),
    ] {
        assert_fails(&mut Fixture::new(1, flags).command(0), 2, &[words]);
    }
}
