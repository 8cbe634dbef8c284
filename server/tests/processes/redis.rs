//! The Redis protocol, where it cannot be compared with Redis: failures, limits and access.

use std::{fs, sync::Arc};

use loggos_kv::internal::{TxnRequest, TxnResponse};
use rustix::process::Signal;
use rustls::pki_types::{CertificateDer, pem::PemObject};
use tokio::{
    io::{AsyncBufReadExt, AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt, BufReader},
    net::TcpStream,
    time::timeout,
};

use crate::{EVENTUALLY, Fixture, assert_fails, eventually};

pub(crate) struct Redis<S>(BufReader<S>);

pub(crate) async fn open(nodes: usize, flags: &[&str]) -> Fixture {
    Fixture::started(nodes, &[flags, &["--resp=127.0.0.1:0"]].concat()).await
}

async fn dial(fixture: &Fixture, node: usize) -> TcpStream {
    TcpStream::connect(eventually(|| fixture.resp_address(node).ok_or_else(|| fixture.log(node))).await)
        .await
        .unwrap()
}

pub(crate) async fn connect(fixture: &Fixture, node: usize) -> Redis<TcpStream> {
    Redis(BufReader::new(dial(fixture, node).await))
}

pub(crate) fn array(words: &[&str]) -> String {
    words
        .iter()
        .fold(format!("*{}\r\n", words.len()), |all, word| all + &format!("${}\r\n{word}\r\n", word.len()))
}

impl<S: AsyncRead + AsyncWrite + Unpin> Redis<S> {
    async fn send(&mut self, text: &str) {
        timeout(EVENTUALLY, self.0.write_all(text.as_bytes())).await.unwrap().unwrap();
    }

    /// The next line that is not a bulk string's length, or nothing once the server has hung up.
    async fn line(&mut self) -> String {
        let mut line = String::new();
        while line.is_empty() || (line.starts_with('$') && line != "$-1\r\n") {
            line.clear();
            if timeout(EVENTUALLY, self.0.read_line(&mut line)).await.unwrap().unwrap() == 0 {
                break;
            }
        }
        line.trim_end().into()
    }

    pub(crate) async fn ask(&mut self, request: &str) -> String {
        self.send(request).await;
        self.line().await
    }

    /// Sends requests, and asserts how each line of the replies starts. An empty one stands for the end.
    pub(crate) async fn expect(&mut self, requests: &str, starts: &[&str]) {
        self.send(requests).await;
        for start in starts {
            let line = self.line().await;
            assert!(
                line.starts_with(start) && line.is_empty() == start.is_empty(),
                "{line:.200} is not {start:.200}"
            );
        }
    }
}

#[tokio::test]
async fn a_failover_is_only_a_delay_and_each_command_counts_once_and_in_order() {
    let mut fixture = open(3, &[]).await;
    let mut redis = connect(&fixture, 0).await;
    let round = String::from_iter((0..24).map(|key| format!("INCR k{key}\r\n")))
        + "MULTI\r\nINCR k0\r\nINCR k1\r\nEXEC\r\n";
    for turn in 1..=30 {
        redis.send(&round).await;
        if turn == 10 {
            fixture.kill(1);
        }
        let counts = (0..24).map(|key| format!(":{}", if key < 2 { 2 * turn - 1 } else { turn }));
        let last = format!(":{}", 2 * turn);
        for expected in counts.chain(["+OK", "+QUEUED", "+QUEUED", "*2", &last, &last].map(String::from)) {
            assert_eq!(redis.line().await, expected);
        }
    }
}

#[tokio::test]
async fn a_write_across_groups_is_seen_at_once_everywhere_and_a_node_that_stops_leaves_nothing_open() {
    let mut fixture = open(3, &[]).await;
    let (mut writer, mut reader) = (connect(&fixture, 0).await, connect(&fixture, 1).await);
    let mset = |prefix: usize, turn: usize| {
        format!("MSET{}\r\n", String::from_iter((0..10).map(|key| format!(" {prefix}:{key} {turn}"))))
    };
    for turn in 0..40 {
        writer.expect(&mset(0, turn), &["+OK"]).await;
        let redis = if turn % 2 == 0 { &mut reader } else { &mut writer };
        assert_eq!(redis.ask(&format!("GET 0:{}\r\n", turn % 10)).await, turn.to_string());
    }

    let mut writers = Vec::new();
    for _ in 0..6 {
        writers.push(connect(&fixture, 0).await);
    }
    for (index, writer) in writers.iter_mut().enumerate() {
        writer.send(&mset(index, 40)).await;
    }
    for mut writer in writers {
        writer.expect("", &["+OK"]).await;
    }
    drop(writer);
    assert!(fixture.terminate(0).await);
    let kv = fixture.kv();
    for group in 0..kv.client().layout().await.unwrap().groups {
        let open = kv.client().read(group.into(), TxnRequest::ListOpen.encode()).await.unwrap();
        assert_eq!(TxnResponse::decode(&open), Some(TxnResponse::Open(Vec::new())));
    }
}

#[tokio::test]
async fn there_is_a_thread_for_each_shard_and_an_idle_connection_on_any_is_closed_at_the_end() {
    let mut fixture = open(1, &[]).await;
    let mut pool = Vec::new();
    for count in 1..=6 {
        let mut redis = connect(&fixture, 0).await;
        redis.expect("INCR k\r\n", &[&format!(":{count}")]).await;
        pool.push(redis);
    }
    let threads = fs::read_dir(format!("/proc/{}/task", fixture.pid(0).unwrap())).unwrap();
    let names = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("comm")).ok());
    let shards = fixture.client().unwrap().status().await.unwrap().nodes[0].shards.clone().unwrap();
    assert_eq!(1 + names.filter(|name| name.starts_with("resp-")).count(), usize::from(shards));
    fixture.signal(0, Signal::TERM);
    for mut redis in pool {
        assert_eq!(redis.line().await, "");
    }
    assert!(fixture.terminate(0).await);
}

#[tokio::test]
async fn an_unknown_outcome_is_named_and_ends_the_connection_and_a_failed_watch_guards_still() {
    let fixture = open(3, &["--groups=1"]).await;
    let leader = fixture.client().unwrap().status().await.unwrap().groups[0].leader.clone().unwrap();
    let leader = leader[1..].parse::<usize>().unwrap() - 1;
    let (mut redis, mut other) = (connect(&fixture, leader).await, connect(&fixture, leader).await);
    let signal_others =
        |signal| (0..3).filter(|&node| node != leader).for_each(|node| fixture.signal(node, signal));
    // On a busy machine the leader may notice first, and then the write is certainly refused.
    for attempt in 0.. {
        redis.expect("SET k 0\r\n", &["+OK"]).await;
        signal_others(Signal::STOP);
        redis.send("INCR k\r\n").await;
        match redis.line().await {
            line if line.starts_with("-UNKNOWN outcome unknown") => break,
            line => assert!(attempt < 5 && (line.starts_with("-TRYAGAIN did not") || line == ":1"), "{line}"),
        }
        signal_others(Signal::CONT);
        while other.ask("GET k\r\n").await.starts_with('-') {}
    }
    assert_eq!(redis.line().await, "");
    other.expect("WATCH k\r\n", &["-TRYAGAIN did not happen"]).await;
    signal_others(Signal::CONT);
    other.expect("MULTI\r\nSET k 5\r\nEXEC\r\n", &["+OK", "+QUEUED", "*-1"]).await;
}

#[tokio::test]
async fn o3_oversize_and_malformed_requests_are_refused_and_change_nothing() {
    let fixture = open(1, &[]).await;
    let (mut redis, most) = (connect(&fixture, 0).await, "x".repeat(1 << 20));
    redis.expect(&array(&["SET", "k", &format!("{most}x")]), &["-ERR the value has 1048577 bytes"]).await;
    redis.expect(&array(&["GET", &most[..4097]]), &["-ERR the key has 4097 bytes"]).await;
    let (set, too_large) = (|key| array(&["SET", key, &most]), "-ERR the transaction carries");
    let multi = ["MULTI\r\n", &set("a"), &set("b"), &set("c"), "EXEC\r\nDBSIZE\r\n"].concat();
    redis.expect(&multi, &["+OK", "+QUEUED", "+QUEUED", too_large, "-EXECABORT", ":0"]).await;
    let appends = set("a") + "APPEND a x\r\nMGET a b a a\r\nRENAME a b\r\nSTRLEN b\r\n";
    redis.expect(&appends, &["+OK", "-ERR string exceeds", too_large, "+OK", ":1048576"]).await;

    redis.expect(&format!("KEYS *{}\r\n", &most[..256]), &["-ERR a pattern may have"]).await;
    redis
        .expect(&format!("MULTI\r\n{}", "COMMAND\r\n".repeat(91)), &[&["+OK"][..], &["+QUEUED"; 91]].concat())
        .await;
    redis.expect("COMMAND\r\nDISCARD\r\n", &[too_large, "+OK"]).await;

    for (request, refusal) in [
        ("*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$500000000\r\n".into(), "-ERR Protocol error: invalid bulk length"),
        (array(&["SET", "k", &most.repeat(20)]), "-ERR Protocol error: invalid bulk length"),
        ("*2000000000\r\n".into(), "-ERR Protocol error: invalid multibulk length"),
        (most.clone(), "-ERR Protocol error: too big inline request"),
        ("POST / HTTP/1.1\r\nHost: x\r\n\r\nFLUSHALL\r\n".into(), "-ERR this port speaks"),
    ] {
        connect(&fixture, 0).await.expect(&format!("PING\r\n{request}"), &["+PONG", refusal, ""]).await;
    }
    redis.expect("KEYS *\r\n", &["*1", "b"]).await;
}

#[tokio::test]
async fn a_long_pipeline_is_taken_before_any_reply_is_read_and_large_values_keep_their_order() {
    let fixture = open(1, &["--mode=winter"]).await;
    let (mut redis, value) = (connect(&fixture, 0).await, |number| format!("{number:x>50000}").repeat(2));
    let exchange = |number: usize| {
        let key = format!("k{}", number % 50);
        array(&["SET", &key, &value(number)]) + &array(&["GET", &key])
    };
    let reads = String::from_iter((0..200).map(|number| format!("GET k{}\r\n", number % 50)));
    redis.send(&(String::from_iter((0..200).map(exchange)) + &reads)).await;
    for number in 0..200 {
        redis.expect("", &["+OK", &value(number)]).await;
    }
    for number in 0..200 {
        redis.expect("", &[&value(150 + number % 50)]).await;
    }
}

#[tokio::test]
async fn a_watch_that_is_pipelined_behind_a_write_counts_from_after_it() {
    let fixture = open(1, &[]).await;
    let replies = ["+OK", "+OK", "+OK", "+QUEUED", "*1", ":2"];
    connect(&fixture, 0).await.expect("SET k 1\r\nWATCH k\r\nMULTI\r\nINCR k\r\nEXEC\r\n", &replies).await;
}

#[tokio::test]
pub(crate) async fn connections_that_have_read_large_replies_keep_no_share_of_the_buffers() {
    let (fixture, most) = (open(1, &["--mode=winter"]).await, "x".repeat(1 << 20));
    let (set, mut pool) = (array(&["SET", "k", &most]), Vec::new());
    connect(&fixture, 0).await.expect(&set, &["+OK"]).await;
    for _ in 0..270 {
        let mut redis = connect(&fixture, 0).await;
        redis.expect("MGET k k\r\n", &["*2", "x", "x"]).await;
        pool.push(redis);
    }
    connect(&fixture, 0).await.expect(&set, &["+OK"]).await;
}

#[tokio::test]
async fn o6_o8_keys_beyond_one_transaction_are_walked_and_a_full_store_can_be_read_and_flushed() {
    let fixture = open(1, &["--quota=4MB", "--groups=2"]).await;
    let (mut redis, key) = (connect(&fixture, 0).await, |number| format!("{number:k>4000}"));
    redis
        .expect(&String::from_iter((0..900).map(|number| array(&["SET", &key(number), "1"]))), &["+OK"; 900])
        .await;
    redis.expect("KEYS *899\r\n", &["*1", &key(899)]).await;
    redis.expect(&array(&["SET", "large", &"x".repeat(1 << 20)]), &["+OK"]).await;
    // Each shard notices at its own tick, and either group may be the one that commits the MSET.
    let group = |key: &str| loggos_kv::route(key.as_bytes()) % 2;
    let elsewhere = (0..).map(|number| format!("k{number}")).find(|key| group(key) != group("k")).unwrap();
    for key in ["k", &elsewhere] {
        while !redis.ask(&format!("SET {key} 1\r\n")).await.starts_with("-OOM did not happen") {}
    }
    redis.expect("INCR k\r\nSTRLEN k\r\nMSET a 1 b 2 c 3 d 4\r\n", &["-OOM", ":", "-OOM"]).await;
    let growing =
        "RENAME large {large}-and-more\r\nEXPIRE large 100\r\nPERSIST large\r\nRENAME {k}-none k\r\n";
    redis.expect(growing, &["-OOM", "-OOM", ":0", "-ERR no such key"]).await;
    redis.expect("FLUSHALL\r\nDBSIZE\r\nSCAN 12345\r\n", &["+OK", ":0", "-ERR invalid cursor"]).await;
}

#[tokio::test]
async fn it_is_shut_unless_asked_for_and_beyond_loopback_needs_a_password_and_tls() {
    let mut fixture = Fixture::started(1, &[]).await;
    assert_eq!(fixture.resp_address(0), None);
    fixture.kill(0);
    let path = |name: &str| fixture.certs().join(name).display().to_string();
    let (secret, cert, key, ca) = (path("password"), path("n1.pem"), path("n1.key"), path("ca.pem"));
    let (password, tls) = (["--resp-password-file", &secret], ["--resp-cert", &cert, "--resp-key", &key]);
    let refuses = |flags: &[&str], words: &[&str]| {
        assert_fails(
            fixture.command(0).env_remove("LOGGOS_RESP_PASSWORD").arg("--resp=0.0.0.0:0").args(flags),
            2,
            words,
        )
    };
    fs::write(&secret, "\n").unwrap();
    refuses(&password, &[&secret, "one line"]);
    fs::write(&secret, "\u{feff}open sesame\r\n").unwrap();
    refuses(&[], &["not a loopback address", "a password", "and TLS"]);
    refuses(&password, &["needs TLS"]);
    refuses(&tls, &["needs a password"]);
    refuses(&["--resp-cert", &ca, "--resp-key", &key], &["does not go with"]);

    fixture.set_flags([&password[..], &tls, &["--resp=127.0.0.1:0"]].concat());
    fixture.start_all().await.unwrap();
    let (mut plain, mut said) = (dial(&fixture, 0).await, Vec::new());
    plain.write_all(b"AUTH \"open sesame\"\r\nPING\r\n").await.unwrap();
    let _ = plain.read_to_end(&mut said).await;
    assert!(!said.contains(&b'+'));

    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(ca).unwrap()).unwrap();
    #[allow(deprecated, reason = "ring is the only provider in this build")]
    let config = rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    let connector = tokio_rustls::TlsConnector::from(Arc::new(config));
    let connect = async || {
        let stream = connector.connect("n1.node.loggos".try_into().unwrap(), dial(&fixture, 0).await);
        Redis(BufReader::new(stream.await.unwrap()))
    };
    let tries = "SET k 1\r\nMULTI\r\nHELLO 3\r\nAUTH open\r\nAUTH root 'open sesame'\r\nGET k\r\n";
    let mut redis = connect().await;
    redis.expect(tries, &["-NOAUTH", "-NOAUTH", "-NOAUTH", "-WRONGPASS", "-WRONGPASS", "-NOAUTH"]).await;
    redis.expect("AUTH 'open sesame'\r\nGET k\r\nQUIT\r\n", &["+OK", "$-1", "+OK", ""]).await;
    connect().await.expect("HELLO 3 AUTH default 'open sesame'\r\n", &["%7"]).await;
    connect().await.expect("*1\r\n$20000\r\n", &["-ERR Protocol error", ""]).await;

    loggos::generate_certs(fixture.certs(), &["renewed"]).unwrap();
    fs::copy(fixture.certs().join("renewed.pem"), &cert).unwrap();
    let start = std::time::Instant::now();
    while !fixture.log(0).contains("Redis clients still get the old certificate") {
        assert!(start.elapsed() < EVENTUALLY);
        connect().await.expect("PING\r\n", &["-NOAUTH"]).await;
    }
    fs::copy(fixture.certs().join("renewed.key"), &key).unwrap();
    while connector.connect("renewed.node.loggos".try_into().unwrap(), dial(&fixture, 0).await).await.is_err()
    {
        assert!(start.elapsed() < EVENTUALLY);
    }
}
