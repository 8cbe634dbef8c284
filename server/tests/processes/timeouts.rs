//! `--election-timeout`.

use serde_json::{Value, json};

use crate::*;

#[test]
fn an_election_timeout_out_of_range_is_refused() {
    let cluster = Fixture::new(1, &[]);
    for (timeout, shown) in [("0s", "0ns"), ("99ms", "99ms"), ("10001ms", "10.001s")] {
        let complaint = format!("election-timeout must be from 100ms to 10s, not {shown}");
        assert_fails(cluster.command(0).args(["--election-timeout", timeout]), 2, &[&complaint]);
    }
    assert_fails(cluster.command(0).arg("--election-timeout=300"), 2, &["--election-timeout", "unit"]);
    assert!(!cluster.data(0).exists());
}

#[tokio::test]
async fn nodes_with_different_election_timeouts_serve_and_status_shows_each() {
    let mut cluster = Fixture::new(3, &[]);
    for (node, flags) in
        [&["--election-timeout=100ms"][..], &[], &["--election-timeout=2s"]].iter().enumerate()
    {
        cluster.set_flags(flags.iter().copied());
        cluster.start(node).unwrap();
    }
    cluster.start_all().await.unwrap();
    let kv = cluster.kv();
    for key in 0..50 {
        kv.put([key], [key]).await.unwrap();
    }

    let expected =
        [json!([100.0, ["n2", "n3"]]), json!([300.0, ["n1", "n3"]]), json!([2000.0, ["n1", "n2"]])];
    eventually(|| {
        let printed = commands::stdout(&mut cluster.loggos(&["status", "--json"]));
        let status: Value = serde_json::from_slice(&printed).unwrap();
        let found = status["nodes"].as_array().unwrap().iter().map(timeout_and_timed_peers);
        if Vec::from_iter(found) == expected { Ok(()) } else { Err(status.to_string()) }
    })
    .await;

    // The two that are left must agree on leaders, though one waits much longer than the other.
    cluster.kill(0);
    for key in 0..50 {
        assert_eq!(kv.get([key]).await.unwrap().as_deref(), Some(&[key][..]));
        kv.put([key], "again").await.unwrap();
    }
}

/// A node's election time-out, and the peers that it has a round trip for.
fn timeout_and_timed_peers(node: &Value) -> Value {
    let peers = node["peers"].as_array().unwrap().iter();
    let timed = peers.filter(|peer| peer["round_trip_ms"].as_f64() > Some(0.0)).map(|peer| &peer["name"]);
    json!([node["election_timeout_ms"], Vec::from_iter(timed)])
}
