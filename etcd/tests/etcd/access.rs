//! The JSON gateway, the pages, and who is let in.

use std::fs;

use loggos_etcd::Client;
use serde_json::{Value, json};
use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::TcpStream,
};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint, Identity};

use crate::{
    requests::get,
    rig::{Cluster, eventually},
};

async fn send(cluster: &Cluster, head: &str, body: &str) -> TcpStream {
    let mut stream = TcpStream::connect(("127.0.0.1", cluster.port(0))).await.unwrap();
    let (line, headers) =
        head.split_once('\n').map_or((head, String::new()), |(line, header)| (line, format!("{header}\r\n")));
    let request = format!(
        "{line} HTTP/1.1\r\n{headers}Host: etcd\r\nConnection: close\r\nContent-Length: {}\r\n\r\n{body}",
        body.len()
    );
    stream.write_all(request.as_bytes()).await.unwrap();
    stream
}

/// The status and the body.
async fn fetch(cluster: &Cluster, head: &str, body: &str) -> (u16, String) {
    let mut response = String::new();
    send(cluster, head, body).await.read_to_string(&mut response).await.unwrap();
    (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.into())
}

async fn post(cluster: &Cluster, route: &str, body: Value) -> (u16, Value) {
    let (status, text) = fetch(cluster, &format!("POST /v3/{route}"), &body.to_string()).await;
    (status, serde_json::from_str(&text).unwrap())
}

#[tokio::test]
async fn the_gateway_speaks_etcds_json() {
    let cluster = Cluster::started(1, &[]).await;
    let (_, lease) = post(&cluster, "lease/grant", json!({"TTL": 600, "ID": "9007199254740993"})).await;
    assert_eq!((&lease["ID"], &lease["TTL"]), (&json!("9007199254740993"), &json!("600")));
    let txn = json!({
        "compare": [{"key": "aw==", "target": "CREATE", "createRevision": 0}],
        "success": [{"request_put": {"key": "aw==", "value": "/w", "lease": lease["ID"]}}],
    });
    assert_eq!(
        post(&cluster, "kv/txn", txn).await.1["responses"],
        json!([{"response_put": {"header": {"revision": "2"}}}])
    );
    let kv = json!({"key": "aw==", "create_revision": "2", "mod_revision": "2", "version": "1", "value": "/w==", "lease": lease["ID"]});
    assert_eq!(
        post(&cluster, "kv/range", json!({"key": "aw==", "sort_order": "DESCEND"})).await.1["kvs"],
        json!([kv])
    );

    let watch =
        send(&cluster, "POST /v3/watch", r#"{"create_request": {"key": "aw==", "start_revision": 3}}"#).await;
    assert_eq!(post(&cluster, "kv/lease/revoke", json!({"ID": lease["ID"]})).await.0, 200);
    let (mut lines, mut results) = (BufReader::new(watch).lines(), Vec::<Value>::new());
    while results.len() < 2 {
        results.extend(
            serde_json::from_str(&lines.next_line().await.unwrap().unwrap()).ok().filter(Value::is_object),
        );
    }
    assert_eq!(results[0]["result"]["created"], true);
    assert_eq!(
        results[1]["result"]["events"],
        json!([{"type": "DELETE", "kv": {"key": "aw==", "mod_revision": "3"}}])
    );

    for (route, body, status, code, text) in [
        ("lease/revoke", json!({"ID": 1}), 404, 5, "etcdserver: requested lease not found"),
        ("kv/put", json!({}), 400, 3, "etcdserver: key is not provided"),
        ("kv/put", json!({"key": "not base64"}), 400, 3, "key: expected a string in base64"),
        ("kv/range", json!([]), 400, 3, "expected an object"),
        ("auth/user/add", json!({}), 501, 12, "it has no users or roles"),
    ] {
        let (found, error) = post(&cluster, route, body).await;
        assert!(
            (found, &error["code"]) == (status, &json!(code))
                && error["error"].as_str().unwrap().contains(text),
            "{error}"
        );
    }
    assert_eq!(
        fetch(&cluster, "POST /v3/kv/put\nOrigin: http://web.example", r#"{"key": "aw=="}"#).await.0,
        403
    );
    for (path, text) in [
        ("/version", r#""etcdserver":"3.5."#),
        ("/health", r#""health":"true""#),
        ("/metrics", "loggos_ready 1"),
    ] {
        let (status, page) = fetch(&cluster, &format!("GET {path}"), "").await;
        assert!(status == 200 && page.contains(text), "{page}");
    }
}

#[tokio::test]
async fn beyond_loopback_it_needs_tls_and_then_a_clients_certificate() {
    let mut cluster =
        Cluster::new(1, &["--etcd-cert=n0.pem", "--etcd-key=n0.key", "--etcd-client-ca=ca.pem"]);
    let serve = ["serve", "--name=n0", "--dir=n0", "--etcd=0.0.0.0:0"];
    for (flags, text) in [
        (&[][..], "needs TLS and client certificates"),
        (&["--etcd-cert=n0.pem", "--etcd-key=n0.key"], "--etcd-client-ca"),
    ] {
        let refusal = cluster.command(serve).args(flags).output().unwrap();
        assert!(
            refusal.status.code() == Some(2) && String::from_utf8_lossy(&refusal.stderr).contains(text),
            "{refusal:?}"
        );
    }

    cluster.start(0);
    let stranger = Cluster::new(1, &[]);
    let connect = |holder: Option<&Cluster>| {
        let authority = Certificate::from_pem(fs::read(cluster.file("ca.pem")).unwrap());
        let mut tls = ClientTlsConfig::new().ca_certificate(authority).domain_name("n0.node.loggos");
        if let Some(holder) = holder {
            let [chain, key] = ["client.pem", "client.key"].map(|name| fs::read(holder.file(name)).unwrap());
            tls = tls.identity(Identity::from_pem(chain, key));
        }
        Client::new(
            &Endpoint::from_shared(format!("https://127.0.0.1:{}", cluster.port(0)))
                .unwrap()
                .tls_config(tls)
                .unwrap(),
        )
    };
    eventually(async || connect(Some(&cluster)).call(get("k")).await).await;
    for client in [connect(None), connect(Some(&stranger)), cluster.client(0)] {
        assert!(client.call(get("k")).await.is_err());
    }
}
