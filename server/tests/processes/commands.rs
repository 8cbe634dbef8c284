//! The command line and the typed calls, when all is well.

use std::{
    ffi::OsStr,
    io::{BufRead, BufReader, Write},
    os::unix::{ffi::OsStrExt, fs::PermissionsExt},
};

use loggos_client::Client;
use loggos_kv::{Condition, KEY_BYTES, VALUE_BYTES};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};
use tokio::task::JoinSet;

use crate::*;

#[track_caller]
pub(crate) fn stdout(command: &mut Command) -> Vec<u8> {
    let output = command.output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    output.stdout
}

#[tokio::test]
async fn put_get_del_and_status_keep_their_contract() {
    let mut cluster = Fixture::started(3, &["--groups=3"]).await;
    let (key, value) = (OsStr::from_bytes(b"k\xff"), OsStr::from_bytes(b"two\nlines \xfe"));
    assert_eq!(stdout(cluster.loggos(&["put", "--timeout=50s"]).args([key, value])), b"");
    assert_eq!(stdout(cluster.loggos(&["get"]).arg(key)), value.as_bytes());
    assert_eq!(stdout(cluster.loggos(&["del"]).arg(key)), b"");
    for command in ["get", "del"] {
        assert_fails(cluster.loggos(&[command]).arg(key), 1, &["no such key"]);
    }
    let mut put = cluster.loggos(&["put", "k", "--stdin"]).stdin(Stdio::piped()).spawn().unwrap();
    put.stdin.take().unwrap().write_all(b"\0").unwrap();
    assert!(put.wait().unwrap().success());
    assert_eq!(stdout(&mut cluster.loggos(&["get", "k"])), b"\0");

    cluster.kill(2);
    let status = eventually(|| {
        let status: Value =
            serde_json::from_slice(&stdout(&mut cluster.loggos(&["status", "--json"]))).unwrap();
        let is_settled =
            |group: &Value| group["leader"].is_string() && group["voters"] == json!(["n1", "n2"]);
        if status["groups"].as_array().unwrap().iter().all(is_settled) {
            Ok(status)
        } else {
            Err(status.to_string())
        }
    })
    .await;
    assert_eq!(
        (&status["mode"], status["cluster_id"].as_str().map(str::len)),
        (&json!("forced-log"), Some(32))
    );
    assert_eq!((&status["nodes"][2]["name"], &status["nodes"][2]["up"]), (&json!("n3"), &json!(false)));
    assert!(
        status["groups"]
            .as_array()
            .unwrap()
            .iter()
            .map(|group| group["applied"].as_u64().unwrap())
            .sum::<u64>()
            >= 4
    );
    assert!(String::from_utf8(stdout(&mut cluster.loggos(&["status"]))).unwrap().contains("DOWN"));
}

#[tokio::test]
async fn one_host_name_is_enough_and_the_largest_pairs_survive_a_restart() {
    let mut cluster = Fixture::new(3, &[]);
    let by_name: loggos::Cluster =
        cluster.addresses().to_string().replace("127.0.0.1", "localhost").parse().unwrap();
    (0..3).for_each(|node| cluster.set_view(node, by_name.clone()));
    cluster.start_all().await.unwrap();
    let one = by_name.nodes()[1].to_string().parse().unwrap();
    let kv = Kv::new(Client::connect(one, cluster.certs()).unwrap().with_timeout(EVENTUALLY));

    // With one tag, so that their replies are too many for one frame.
    let key = |index: u8| [&b"{tag}"[..], &[index; KEY_BYTES - 5]].concat();
    for index in 0..8 {
        kv.put(key(index), vec![0; VALUE_BYTES]).await.unwrap();
        let (old, new) = (vec![0; VALUE_BYTES], vec![index; VALUE_BYTES]);
        assert!(kv.put_if(key(index), new, Condition::Value(&old), None).await.unwrap().is_ok());
    }
    cluster.kill_all();
    cluster.start_all().await.unwrap();
    let reads = (0..8).map(|index| {
        let kv = kv.clone();
        async move { assert!(kv.get(key(index)).await.unwrap().unwrap() == vec![index; VALUE_BYTES]) }
    });
    JoinSet::from_iter(reads).join_all().await;
    assert_eq!(kv.delete_if("missing", Condition::Value(b"x")).await, Ok(Err(None)));
    assert!(
        kv.increment(key(1), 1).await.unwrap_err().to_string().contains("did not happen: the value is not")
    );
}

#[tokio::test]
async fn a_cancelled_call_leaves_the_client_working() {
    let cluster = Fixture::started(1, &[]).await;
    let kv = cluster.kv();
    for _ in 0..100 {
        tokio::select! {
            biased;
            _ = kv.put("abandoned", "v") => panic!("it cannot have ended on its first poll"),
            () = async {} => {}
        }
    }
    assert_eq!(kv.increment("n", 2).await, Ok(2));
}

#[test]
fn dev_is_found_without_flags_and_leaves_nothing_behind() {
    let temp = tempfile::tempdir().unwrap();
    let in_temp = |args: &[&str]| {
        let mut command = loggos(args);
        command.env("TMPDIR", temp.path());
        command
    };
    assert_fails(&mut in_temp(&["get", "k"]), 2, &["loggos dev"]);
    let mut dev = in_temp(&["dev"]).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(dev.stdout.take().unwrap()).lines();
    let is_ready = ["redis-cli -u redis://127.0.0.1:", "loggos put"]
        .iter()
        .all(|text| lines.any(|line| line.unwrap().contains(text)));
    let (put, got) =
        (in_temp(&["put", "k", "-1", "--timeout=50s"]).output(), in_temp(&["get", "k"]).output());
    kill_process(Pid::from_child(&dev), Signal::INT).unwrap();
    assert!(dev.wait().unwrap().success() && is_ready && put.unwrap().status.success());
    assert_eq!(got.unwrap().stdout, b"-1");
    assert_eq!(fs::read_dir(temp.path()).unwrap().count(), 0);
}

#[test]
fn certs_keeps_keys_private_and_overwrites_nothing() {
    let temp = tempfile::tempdir().unwrap();
    let certs = |names: &[&str]| {
        let mut command = loggos(&["certs", temp.path().to_str().unwrap()]);
        command.args(names);
        command
    };
    assert_fails(&mut certs(&["a", "../b"]), 2, &["\"../b\" may hold only"]);
    assert_fails(&mut certs(&["a", "a"]), 2, &["listed twice"]);
    stdout(&mut certs(&["a", "b"]));
    let before = contents(temp.path());
    assert_eq!(before.len(), 10);
    assert_eq!(fs::metadata(temp.path().join("a.key")).unwrap().permissions().mode() & 0o777, 0o600);
    assert_fails(&mut certs(&["c", "b"]), 2, &["b.pem", "exists already"]);
    assert_eq!(contents(temp.path()), before);
}
