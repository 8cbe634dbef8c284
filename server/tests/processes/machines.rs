//! Faults of the machine around a node: stuck pipes, signals, deleted files and odd file systems.

use std::io::{self, Read, Write};

use rustix::{
    fs::{OFlags, fcntl_setfl},
    process::{Pid, Signal, kill_process},
};

use crate::*;

/// A process that is killed when the test ends.
struct Guard(std::process::Child);

impl Drop for Guard {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[tokio::test]
async fn p9_a_node_whose_log_nobody_reads_is_elected_serves_and_stops() {
    let (cluster, (mut reader, mut writer)) = (Fixture::new(1, &[]), io::pipe().unwrap());
    fcntl_setfl(&writer, OFlags::NONBLOCK).unwrap();
    while writer.write(b"x").is_ok() {}
    fcntl_setfl(&writer, OFlags::empty()).unwrap();
    let mut node =
        Guard(cluster.command(0).stdout(writer.try_clone().unwrap()).stderr(writer).spawn().unwrap());

    cluster.kv().put("k", "v").await.unwrap();
    kill_process(Pid::from_child(&node.0), Signal::TERM).unwrap();
    assert!(eventually(|| node.0.try_wait().unwrap().ok_or("it still runs".into())).await.success());
    let mut log = String::new();
    reader.read_to_string(&mut log).unwrap();
    assert_eq!(log.trim_matches('x'), "", "the pipe was full throughout");
}

#[tokio::test]
async fn p10_a_hangup_reloads_the_certificates_and_stops_nothing() {
    let mut cluster = Fixture::started(1, &[]).await;
    cluster.signal(0, Signal::HUP);
    cluster.await_log(0, "the certificates were read again").await;
    cluster.kv().put("k", "v").await.unwrap();
    assert!(cluster.terminate(0).await);
}

#[test]
fn p10_the_unit_restarts_a_node_unless_that_cannot_help() {
    let unit = include_str!("../../../deploy/loggos.service");
    let lines = ["Restart=on-failure", "RestartPreventExitStatus=2", "ExecReload=/bin/kill -HUP $MAINPID"];
    assert!(lines.iter().all(|line| unit.lines().any(|found| found == *line)));

    // The resolver refuses a label of this length without asking anyone.
    let (cluster, unknown) = (Fixture::new(1, &[]), format!("{}.invalid:1", "a".repeat(64)));
    for flag in ["--http", "--resp"] {
        assert_fails(cluster.command(0).args([flag, &unknown]), 3, &["does not resolve"]);
        assert_fails(cluster.command(0).args([flag, "127.0.0.1"]), 2, &[flag]);
    }
}

#[tokio::test]
async fn p11_the_limits_are_logged_at_the_start() {
    let cluster = Fixture::started(1, &["--quota=5MiB"]).await;
    cluster.await_log(0, "memory, and its quota is 5 MiB").await;
}

#[tokio::test]
async fn d12_the_kernel_is_kept_from_filling_freed_memory_with_huge_pages() {
    let cluster = Fixture::started(1, &[]).await;
    let status = fs::read_to_string(format!("/proc/{}/status", cluster.pid(0).unwrap())).unwrap();
    assert!(status.contains("THP_enabled:\t0"), "{status}");
}

#[tokio::test]
async fn d8_a_node_whose_files_are_taken_away_stops_and_says_why() {
    type Harm = fn(&Path) -> io::Result<()>;
    let harms: [(Harm, _); 3] = [
        (|data| fs::remove_file(data.join("shard-0.manifest")), "shard-0.manifest was deleted"),
        (|data| fs::rename(data, data.with_extension("old")), "n1 was deleted, moved or unmounted"),
        (|data| fs::write(data.join("identity"), "other"), "identity was changed"),
    ];
    for (harm, complaint) in harms {
        let mut cluster = Fixture::started(1, &["--shards=2"]).await;
        cluster.kv().put("k", "v").await.unwrap();
        harm(&cluster.data(0)).unwrap();
        let last_words = eventually(|| cluster.check().err().ok_or("it still runs".into())).await.to_string();
        assert!(last_words.contains("exit status: 3") && last_words.contains(complaint), "{last_words}");
    }
}

#[tokio::test]
async fn d9_without_direct_io_auto_falls_back_and_uring_says_why() {
    let mut cluster = Fixture::new(1, &[]);
    fs::create_dir(cluster.data(0)).unwrap();
    let mount = format!("mount -t ramfs none '{}' && exec \"$0\" \"$@\"", cluster.data(0).display());
    let prefix = ["--map-root-user", "--mount", "sh", "-c", &mount, LOGGOS];
    if !Command::new("unshare").args(prefix).arg("--version").output().is_ok_and(|it| it.status.success()) {
        return eprintln!("not checked, since this machine allows no mount namespace");
    }
    let program = Program { path: "unshare".into(), prefix: prefix.map(String::from).into() };
    *cluster = LocalCluster::new(program, cluster.dir(), 1, Some(1)).unwrap();
    cluster.start_all().await.unwrap();
    cluster.kv().put("k", "v").await.unwrap();
    cluster.await_log(0, "io portable").await;
    cluster.kill(0);
    if !cluster.log(0).contains("io_uring is not available") {
        assert!(cluster.log(0).contains("has no direct I/O (O_DIRECT), so shards run on plain threads"));
        assert_fails(cluster.command(0).arg("--io=uring"), 2, &["has no direct I/O", "--io auto"]);
    }
}

#[tokio::test]
async fn a_lone_founder_says_what_it_waits_for_and_the_maps_group_has_a_name() {
    let mut cluster = Fixture::new(1, &["--replicas=3"]);
    cluster.start(0).unwrap();
    cluster.await_log(0, "map: a majority heard from no leader").await;
    assert!(cluster.log(0).contains("there are fewer founders than replicas"), "{}", cluster.log(0));
}
