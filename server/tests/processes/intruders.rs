//! Wrong certificates, and frames that no honest client sends.

use std::{sync::Arc, time::SystemTime};

use bytes::Bytes;
use loggos_client::{Cause, Error};
use loggos_core::{
    Bundle, ClientId, GroupId, Incarnation, Mode, Slot, Support, Version, limits::REQUEST_BYTES,
};
use loggos_net::{
    Frame, Reassembler,
    wire::{AdminRequest, Answer, Call, CallBody, Greeting, Hello, Queries},
};
use loggos_paxos::{founding::ClusterSettings, *};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, pem::PemObject};

use crate::*;

/// A bare QUIC connection to the first node, which presents the files named `stem`, or nothing.
async fn connect(cluster: &Fixture, stem: Option<&str>) -> quinn::Connection {
    let file = |name: String| cluster.certs().join(name);
    let mut roots = rustls::RootCertStore::empty();
    roots.add(CertificateDer::from_pem_file(file("ca.pem".into())).unwrap()).unwrap();
    #[allow(deprecated, reason = "ring is the only provider in this build")]
    let tls = rustls::ClientConfig::builder().with_root_certificates(roots);
    let mut tls = match stem {
        None => tls.with_no_client_auth(),
        Some(stem) => {
            let chain = vec![CertificateDer::from_pem_file(file(format!("{stem}.pem"))).unwrap()];
            tls.with_client_auth_cert(
                chain,
                PrivateKeyDer::from_pem_file(file(format!("{stem}.key"))).unwrap(),
            )
            .unwrap()
        }
    };
    tls.alpn_protocols = vec![b"loggos".into()];
    let config =
        quinn::ClientConfig::new(Arc::new(quinn::crypto::rustls::QuicClientConfig::try_from(tls).unwrap()));
    let endpoint = quinn::Endpoint::client(([127, 0, 0, 1], 0).into()).unwrap();
    let address = ([127, 0, 0, 1], cluster.addresses().nodes()[0].port).into();
    endpoint.connect_with(config, address, "n1.node.loggos").unwrap().await.unwrap()
}

/// Sends `bytes`, and returns why the node then closed the connection.
async fn refusal(connection: quinn::Connection, bytes: &[u8]) -> String {
    if let Ok(mut stream) = connection.open_uni().await {
        let _ = stream.write_all(bytes).await;
    }
    tokio::time::timeout(EVENTUALLY, connection.closed()).await.unwrap().to_string()
}

async fn answer(cluster: &Fixture, group: u32, request: Request) -> Answer {
    let connection = connect(cluster, Some("client")).await;
    let call = Frame::Call(Call {
        id: 1,
        group: GroupId(group),
        time_left_ms: u32::MAX,
        body: CallBody::Write(request),
        splits: 0,
    });
    let mut sending = connection.open_uni().await.unwrap();
    sending.write_all_chunks(&mut [Frame::Greeting(Greeting::PLAIN).encode(), call.encode()]).await.unwrap();
    loop {
        let (mut stream, mut reassembler, mut frame) =
            (connection.accept_uni().await.unwrap(), Reassembler::default(), None);
        while frame.is_none() {
            let chunk = stream.read_chunk(usize::MAX, true).await.unwrap().unwrap();
            reassembler.push(&chunk.bytes, |bytes: Bytes| frame = Frame::decode(&bytes).ok()).unwrap();
        }
        if let Some(Frame::Reply(reply)) = frame {
            return reply.answer;
        }
    }
}

fn hello(name: &str) -> Frame {
    let settings = ClusterSettings {
        names: vec!["n1".into(), "n2".into()],
        mode: Mode::ForcedLog,
        groups: 12,
        replicas: 2,
    };
    Frame::Hello(Hello {
        name: name.into(),
        incarnation: Incarnation(1),
        run: 1,
        shard: 0,
        shards: 1,
        settings,
        stage: Default::default(),
        standing: None,
        support: Support::first(),
        reached: Version::FIRST,
        sightings: Vec::new(),
        profile: Default::default(),
    })
}

fn write_expired_certificate(folder: &Path, stem: &str) {
    let mut ca = rcgen::CertificateParams::default();
    ca.distinguished_name = rcgen::DistinguishedName::new();
    ca.distinguished_name.push(rcgen::DnType::CommonName, "Loggos CA");
    let issuer = rcgen::Issuer::new(
        ca,
        rcgen::KeyPair::from_pem(&fs::read_to_string(folder.join("ca.key")).unwrap()).unwrap(),
    );
    let (mut params, key) = (
        rcgen::CertificateParams::new(["client.loggos".into()]).unwrap(),
        rcgen::KeyPair::generate().unwrap(),
    );
    params.not_after = (SystemTime::now() - Duration::from_secs(3600)).into();
    fs::write(folder.join(format!("{stem}.pem")), params.signed_by(&key, &issuer).unwrap().pem()).unwrap();
    fs::write(folder.join(format!("{stem}.key")), key.serialize_pem()).unwrap();
}

#[tokio::test]
async fn o2_no_certificate_an_expired_one_or_the_wrong_role_is_refused_and_logged() {
    let cluster = Fixture::started(2, &[]).await;
    let greeting = Frame::Greeting(Greeting::STATUS).encode();
    write_expired_certificate(&cluster.certs(), "expired");
    for (stem, frame, complaint) in [
        (None, &greeting, "no certificates"),
        (Some("expired"), &greeting, "certificate expired"),
        (
            Some("client"),
            &hello("n2").encode(),
            "expected the certificate of node n2, found that of a client",
        ),
    ] {
        let reason = refusal(connect(&cluster, stem).await, frame).await;
        assert!(reason.contains(complaint), "{reason}");
        cluster.await_log(0, complaint).await;
    }
    cluster.kv().put("k", "v").await.unwrap();

    let foreign = Fixture::new(2, &[]);
    assert_fails(
        cluster.loggos(&["get", "k", "--timeout=50s"]).env("LOGGOS_CERTS", foreign.certs()),
        3,
        &["TLS handshake failed"],
    );
    write_expired_certificate(&cluster.certs(), "client");
    assert_fails(&mut cluster.loggos(&["get", "k"]), 2, &["client.pem", "expired"]);
}

#[tokio::test]
async fn o3_a_malformed_frame_ends_its_link_and_nothing_else() {
    let cluster = Fixture::started(1, &[]).await;
    let long_name = hello(&"x".repeat(100_000));
    let not_for_a_client = Frame::Paxos(Envelope {
        group: GroupId(0),
        from: Member::default(),
        message: Message::Fetch { from: Slot(1) },
    });
    for (bytes, complaint) in [
        (&b"GET / HTTP/1.1\r\n"[..], "expected a wire format version up to 2"),
        (b"\xff\xff\xff\x7f\x01\0\x07\0", "a frame claims 2147483647 bytes"),
        (b"\x10\0\0\0\x01\0\x07\0nonsense", "a frame is malformed"),
        (&long_name.encode(), "too many or too long"),
        (&not_for_a_client.encode(), "starts with a hello or a greeting"),
    ] {
        let reason = refusal(connect(&cluster, Some("client")).await, bytes).await;
        assert!(reason.contains(complaint), "{reason}");
    }
    cluster.kv().put("k", "v").await.unwrap();
}

#[tokio::test]
async fn o3_what_is_too_large_or_malformed_is_refused_before_it_is_proposed() {
    let mut cluster = Fixture::started(1, &["--groups=1"]).await;
    let request = |commands| Request {
        client: ClientId(1),
        sequence: 0,
        acknowledged: 0,
        after: Slot(0),
        version: 1,
        commands,
        splits: 0,
    };
    let put = |size| Bundle::from_iter([[&b"\x02\x01\0k"[..], &vec![0; size]].concat()]);
    for (group, request, complaint) in [
        (0, request(put(loggos_kv::VALUE_BYTES + 1)), "the value has 1048577 bytes"),
        (0, request(put(REQUEST_BYTES)), "the request has"),
        (0, Request { sequence: 1000, ..request(put(1)) }, "a sequence number must be within"),
        (7000, request(put(1)), "does not run group 7000"),
    ] {
        let answer = answer(&cluster, group, request).await;
        assert!(matches!(&answer, Answer::Invalid(_, reason) if reason.contains(complaint)), "{answer:?}");
    }
    assert_fails(
        &mut cluster.loggos(&["put", &"k".repeat(4097), "v"]),
        3,
        &["the key has 4097 bytes, and the limit is 4096"],
    );
    assert_eq!(cluster.wait_until(|_| true).await.unwrap().groups[0].applied["n1"].0, 0);

    // A bad command takes down no other that shared its request.
    let kv = cluster.kv();
    let (before, bad, after) =
        tokio::join!(kv.increment("n", 1), kv.client().propose(0, "nonsense"), kv.increment("n", 1));
    assert!(matches!(bad, Err(Error::DidNotHappen(Cause::Invalid(_)))));
    assert_eq!((before, after), (Ok(1), Ok(2)));
}

#[tokio::test]
async fn o4_a_client_that_never_reads_is_not_sent_all_that_it_asks_for() {
    let cluster = Fixture::started(1, &["--groups=1"]).await;
    cluster.kv().put("k", vec![0; loggos_kv::VALUE_BYTES]).await.unwrap();
    let connection = connect(&cluster, Some("client")).await;
    let get = |id| {
        Frame::Call(Call {
            time_left_ms: u32::MAX,
            id,
            group: GroupId(0),
            body: CallBody::Read(Queries { version: 1, items: Bundle::from_iter([b"\x01\x01\0k"]) }),
            splits: 0,
        })
    };
    let calls = [Frame::Greeting(Greeting::PLAIN)].into_iter().chain((1..=2000).map(get));
    let mut sending = connection.open_uni().await.unwrap();
    sending.write_all(&Vec::from_iter(calls.flat_map(|frame| frame.encode()))).await.unwrap();
    assert_eq!(cluster.kv().increment("others are served", 1).await, Ok(1));

    // When it does read, each call has an answer, and most are told to come back later.
    let (_welcome, mut replies) =
        (connection.accept_uni().await.unwrap(), connection.accept_uni().await.unwrap());
    let (mut reassembler, mut are_busy) = (Reassembler::default(), Vec::new());
    while are_busy.len() < 2000 {
        let chunk = tokio::time::timeout(EVENTUALLY, replies.read_chunk(usize::MAX, true))
            .await
            .unwrap()
            .unwrap()
            .unwrap();
        let is_busy =
            |bytes| matches!(Frame::decode(&bytes), Ok(Frame::Reply(reply)) if reply.answer == Answer::Busy);
        reassembler.push(&chunk.bytes, |bytes| are_busy.push(is_busy(bytes))).unwrap();
    }
    assert!((1..200).contains(&are_busy.iter().filter(|is_busy| !**is_busy).count()));
}

#[tokio::test]
async fn o2_only_an_admin_may_give_an_order() {
    let mut cluster = Fixture::started(2, &[]).await;
    let frames = [Frame::Greeting(Greeting::PLAIN), Frame::AdminRequest(AdminRequest::Drain(true))];
    for stem in ["client", "n2"] {
        let reason =
            refusal(connect(&cluster, Some(stem)).await, &frames.each_ref().map(Frame::encode).concat())
                .await;
        assert!(reason.contains("an admin's certificate"), "{reason}");
    }
    assert!(!cluster.start_all().await.unwrap().nodes[0].is_draining);
}

#[tokio::test]
async fn u1_a_client_that_offers_only_the_first_wire_version_is_answered_in_it() {
    let cluster = Fixture::started(1, &[]).await;
    let connection = connect(&cluster, Some("client")).await;
    let greeting = Frame::Greeting(Greeting::STATUS).encode_for(loggos_net::WireVersion::V1);
    connection.open_uni().await.unwrap().write_chunk(greeting.unwrap()).await.unwrap();
    let mut prefix = [0; 8];
    connection.accept_uni().await.unwrap().read_exact(&mut prefix).await.unwrap();
    assert_eq!(prefix[4..], [1, 0, 6, 0], "a welcome, in version 1");
}
