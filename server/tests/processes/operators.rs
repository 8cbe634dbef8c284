//! An operator's mistakes: each gets one clear message, and changes nothing.

use std::net::UdpSocket;

use rustix::process::Signal;

use crate::*;

/// A node's command, with one flag's value replaced or added.
fn with(command: &Command, flag: &str, value: impl AsRef<Path>) -> Command {
    let mut args = Vec::from_iter(command.get_args().map(PathBuf::from));
    match args.iter().position(|arg| arg == Path::new(flag)) {
        Some(index) => args[index + 1] = value.as_ref().into(),
        None => args.extend([flag.into(), value.as_ref().into()]),
    }
    let mut changed = loggos(&[]);
    changed.args(args);
    changed
}

#[test]
fn wrong_flags_are_named() {
    let cluster = Fixture::new(3, &[]);
    for (flag, value, complaint) in [
        ("--mode", "autumn", "expected forced-log, winter or summer"),
        ("--name", "n9", "\"n9\" is not in the cluster"),
        ("--cluster", "n1=127.0.0.1", "is not NAME=HOST:PORT"),
        ("--groups", "0", "groups must be from 1 to 4096, not 0"),
        ("--replicas", "10", "replicas must be from 1 to 9, not 10"),
        ("--pipeline", "0", "pipeline must be from 1"),
        ("--shards", "4", "would run into another node's"),
        ("--fast-path", "maybe", "on, off"),
        ("--certs", "/nonexistent", "/nonexistent/ca.pem: cannot be read"),
    ] {
        assert_fails(&mut with(&cluster.command(0), flag, value), 2, &[complaint]);
    }
    assert_fails(
        &mut loggos(&["serve", "--name=a", "--cluster=a=127.0.0.1:1", "--certs=x"]),
        2,
        &["needs a data directory"],
    );
    assert_fails(&mut loggos(&["get", "k", "--cluster=a=127.0.0.1:1"]), 2, &["--cluster needs --certs"]);
    assert!(!cluster.data(0).exists());
}

#[test]
fn a_port_in_use_or_an_unusable_directory_or_key_is_named() {
    let cluster = Fixture::new(2, &[]);
    let port = cluster.addresses().nodes()[0].port;
    let squatter = UdpSocket::bind(("127.0.0.1", port)).unwrap();
    assert_fails(&mut cluster.command(0), 3, &[&format!("127.0.0.1:{port}"), "in use"]);
    assert!(!cluster.data(0).exists());
    drop(squatter);

    fs::write(cluster.data(0), "a file").unwrap();
    assert_fails(&mut cluster.command(0), 3, &[cluster.data(0).to_str().unwrap(), "Not a directory"]);
    fs::copy(cluster.certs().join("n2.key"), cluster.certs().join("n1.key")).unwrap();
    assert_fails(&mut cluster.command(0), 2, &["n1.key: does not go with"]);
    fs::copy(cluster.certs().join("n2.pem"), cluster.certs().join("n1.pem")).unwrap();
    assert_fails(&mut cluster.command(0), 2, &["expected a certificate for node n1, found one for node n2"]);
    fs::write(cluster.certs().join("n1.pem"), "nonsense").unwrap();
    assert_fails(&mut cluster.command(0), 2, &["n1.pem: holds no certificate"]);
}

#[tokio::test]
async fn o1_a_directory_serves_only_its_own_node_with_its_own_settings_in_one_process() {
    let mut cluster = Fixture::started(2, &[]).await;
    cluster.kv().put("k", "v").await.unwrap();
    assert!(cluster.stop(1, Signal::TERM));
    assert_fails(&mut with(&cluster.command(1), "--dir", cluster.data(0)), 3, &["in use by another process"]);
    assert!(cluster.stop(0, Signal::INT));

    let before = contents(&cluster.data(0));
    assert_fails(
        &mut with(&cluster.command(1), "--dir", cluster.data(0)),
        3,
        &["expected node n2, found node n1"],
    );

    for (flag, value, complaint) in [
        ("--groups", "5", "expected groups 5, found groups 12"),
        ("--mode", "winter", "expected mode winter, found mode forced-log"),
        ("--replicas", "1", "expected replicas 1, found replicas 2"),
    ] {
        assert_fails(&mut with(&cluster.command(0), flag, value), 3, &[complaint]);
    }
    assert_eq!(contents(&cluster.data(0)), before);
    cluster.start_all().await.unwrap();
    assert_eq!(cluster.kv().get("k").await.unwrap().unwrap(), "v");
}

#[tokio::test]
async fn o1_peers_that_differ_found_nothing_and_both_say_why() {
    for (flag, complaint) in [
        ("--groups=5", "expected groups 5, found groups 12"),
        ("--replicas=1", "expected replicas 1, found replicas 2"),
        ("--mode=winter", "expected mode winter, found mode forced-log"),
    ] {
        let mut cluster = Fixture::new(2, &[]);
        cluster.start(0).unwrap();
        cluster.set_flags([flag]);
        cluster.start(1).unwrap();
        cluster.await_log(0, complaint).await;
        cluster.await_log(1, complaint).await;
        assert_eq!(cluster.wait_until(|_| true).await.unwrap().cluster_id, None);
        assert_fails(&mut cluster.loggos(&["put", "k", "v", "--timeout=3s"]), 3, &["not founded yet"]);
    }
}

#[tokio::test]
async fn o1_a_node_with_another_clusters_directory_is_refused_by_its_peers() {
    let (mut ours, mut theirs) = (Fixture::started(3, &[]).await, Fixture::started(3, &[]).await);
    ours.kv().put("k", "ours").await.unwrap();
    let [expected, found] =
        [ours.start_all().await, theirs.start_all().await].map(|status| status.unwrap().cluster_id.unwrap());
    theirs.kill_all();
    ours.kill(0);
    fs::remove_dir_all(ours.data(0)).unwrap();
    fs::rename(theirs.data(0), ours.data(0)).unwrap();
    ours.start(0).unwrap();
    ours.await_log(1, &format!("expected cluster {expected}, found cluster {found}")).await;

    let rest = ours.addresses().to_string().split_once(',').unwrap().1.parse().unwrap();
    let kv = Kv::new(loggos_client::Client::connect(rest, ours.certs()).unwrap().with_timeout(EVENTUALLY));
    assert_eq!(kv.get("k").await.unwrap().unwrap(), "ours");
}

#[tokio::test]
async fn o5_without_lockable_memory_auto_falls_back_and_uring_says_why() {
    let mut cluster = Fixture::new(1, &["--shards=2"]);
    let limited = ["-c", "ulimit -l 64 && exec \"$0\" \"$@\"", LOGGOS];
    let mut uring = Command::new("sh");
    uring.args(limited).args(cluster.command(0).get_args()).arg("--io=uring");
    assert_fails(&mut uring, 3, &["io_uring is not available", "ulimit -l", "--io portable"]);

    let program = Program { path: "sh".into(), prefix: limited.map(String::from).into() };
    *cluster = LocalCluster::new(program, cluster.dir(), 1, Some(2)).unwrap();
    cluster.set_flags(["--shards=2"]);
    cluster.start_all().await.unwrap();
    cluster.kv().put("k", "v").await.unwrap();
    assert_eq!(cluster.log(0).matches("io_uring is not available").count(), 1);
    assert!(cluster.log(0).contains("io portable"));
}
