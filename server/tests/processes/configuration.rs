//! Settings from a file and the environment, and addresses of each kind.

use loggos_client::Client;

use crate::*;

/// Ends its process, whatever becomes of the test.
struct Running(std::process::Child);

impl Drop for Running {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[tokio::test]
async fn flags_go_before_variables_and_those_before_the_file() {
    let cluster = Fixture::new(1, &[]);
    let (port, file) = (cluster.addresses().nodes()[0].port, cluster.dir().join("loggos.toml"));
    let text = format!(
        "\u{feff}name = 'n1'\r\ncerts = 'certs'\r\ndir = 'data'\r\ngroups = 2\r\nshards = 3\r\nio = 'uring'\r\n\
         log-format = 'json'\r\nquota = '1 GiB'\r\ncache = '8 MiB'\r\nstore = 'disk'\r\n\
         [cluster]\r\nn1 = 'localhost:{port}'\r\n"
    );
    fs::write(&file, Vec::from_iter(text.encode_utf16().flat_map(u16::to_le_bytes))).unwrap();
    let log = fs::File::create(cluster.data(0).with_extension("log")).unwrap();
    let mut serve = loggos(&["serve", "--shards=1", "--supervised"]);
    serve.env("LOGGOS_CONFIG", &file).env("LOGGOS_SHARDS", "2").env("LOGGOS_IO", "portable");
    let _node = Running(serve.stdin(Stdio::piped()).stderr(log).spawn().unwrap());

    cluster.await_log(0, "2 groups, 1 shards, io portable").await;
    cluster.await_log(0, "on disk, with a cache of 8.0 MiB").await;
    cluster.kv().put("k", "v").await.unwrap();
    assert!(cluster.dir().join("data/identity").exists());
    let first: serde_json::Value = serde_json::from_str(cluster.log(0).lines().next().unwrap()).unwrap();
    assert!(first["level"].is_string() && first["message"].is_string() && first["timestamp"].is_string());
}

#[test]
fn a_bad_file_is_named_with_its_line_and_the_shipped_one_is_good() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("loggos.toml");
    let mut serve =
        loggos(&["serve", "--config", file.to_str().unwrap(), "--certs", folder.path().to_str().unwrap()]);
    assert_fails(&mut serve, 2, &["loggos.toml: cannot be read"]);
    fs::write(&file, "name = 'n1'\nshard = 2\n").unwrap();
    assert_fails(&mut serve, 2, &["loggos.toml, line 2: unknown key \"shard\". Did you mean shards?"]);
    fs::copy(concat!(env!("CARGO_MANIFEST_DIR"), "/../deploy/loggos.toml"), &file).unwrap();
    assert_fails(serve.arg("--http=127.0.0.1:0"), 2, &["ca.pem: cannot be read"]);
}

#[tokio::test]
async fn a_node_listens_elsewhere_than_it_is_advertised() {
    let mut cluster = Fixture::new(1, &[]);
    let (actual, certs) = (cluster.addresses().clone(), cluster.certs());
    let port = actual.nodes()[0].port;
    cluster.set_view(0, format!("n1=127.0.0.1:{}", port + 1).parse().unwrap());
    cluster.set_flags([format!("--listen=127.0.0.1:{port}"), "--shards=1".into()]);
    cluster.start(0).unwrap();
    let kv = Kv::new(Client::connect(actual, certs).unwrap().with_timeout(EVENTUALLY));
    kv.put("k", "v").await.unwrap();
    std::net::UdpSocket::bind(("127.0.0.1", port + 1)).unwrap();
}

#[tokio::test]
async fn completions_know_the_commands_and_their_flags() {
    for shell in ["bash", "zsh", "fish"] {
        let script = succeed(loggos(&["completions", shell])).await;
        assert!(script.contains("restore") && script.contains("log-format"), "{shell}");
    }
}
