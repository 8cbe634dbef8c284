//! Certificates that are added, signed by a CA of one's own, replaced while the cluster serves, and out of
//! date.

use std::time::SystemTime;

use loggos_client::Client;

use crate::{load::Load, monitoring::await_readiness, *};

const NEW: &str = "new certificates are in use";

async fn await_reloads(cluster: &Fixture, count: usize) {
    for node in cluster.running() {
        let reloads = || cluster.log(node).matches(NEW).count();
        eventually(|| Some(()).filter(|()| reloads() >= count).ok_or_else(|| cluster.log(node))).await;
    }
}

#[tokio::test]
async fn the_ca_is_replaced_under_load_and_the_old_ones_holders_are_shut_out() {
    let cluster = Fixture::started(3, &[]).await;
    let (live, old, new) = (cluster.certs(), cluster.dir().join("old"), cluster.dir().join("new"));
    succeed(loggos(&["certs", new.to_str().unwrap(), "n1", "n2", "n3"])).await;
    let both = [&live, &new].map(|folder| fs::read(folder.join("ca.pem")).unwrap()).concat();
    fs::create_dir(&old).unwrap();
    ["client.pem", "client.key"]
        .iter()
        .for_each(|name| _ = fs::copy(live.join(name), old.join(name)).unwrap());
    fs::write(old.join("ca.pem"), &both).unwrap();
    let straggler =
        Kv::new(Client::connect(cluster.addresses().clone(), &old).unwrap().with_timeout(EVENTUALLY));
    let load = Load::start(cluster.kv());

    fs::write(live.join("ca.pem"), &both).unwrap();
    await_reloads(&cluster, 1).await;
    load.progress().await;
    for name in
        ["n1", "n2", "n3", "client"].iter().flat_map(|stem| ["pem", "key"].map(|it| format!("{stem}.{it}")))
    {
        fs::copy(new.join(&name), live.join(name)).unwrap();
    }
    await_reloads(&cluster, 2).await;
    load.progress().await;
    straggler.put("k", "v").await.unwrap();
    fs::copy(new.join("ca.pem"), live.join("ca.pem")).unwrap();
    await_reloads(&cluster, 3).await;
    load.progress().await;

    load.verify().await;
    let error = straggler.get("k").await.unwrap_err().to_string();
    assert!(error.contains("TLS handshake"), "{error}");
}

#[tokio::test]
async fn a_bad_new_file_keeps_the_old_identity() {
    let cluster = Fixture::started(1, &[]).await;
    let file = |name: &str| cluster.certs().join(name);
    let good = fs::read(file("n1.pem")).unwrap();
    for (bytes, complaint) in [
        (good[..100].to_vec(), "n1.pem: holds no certificate"),
        (fs::read(file("admin.pem")).unwrap(), "found one for an admin"),
    ] {
        fs::write(file("n1.pem"), bytes).unwrap();
        cluster.await_log(0, complaint).await;
        cluster.kv().put("k", "v").await.unwrap();
    }
    assert!(cluster.log(0).contains("the old certificates stay in use") && !cluster.log(0).contains(NEW));
}

#[tokio::test]
async fn a_ca_of_ones_own_signs_nodes_now_and_later() {
    let mut cluster = Fixture::new(2, &[]);
    let folder = cluster.certs();
    let (mut ca, key) =
        (rcgen::CertificateParams::default(), rcgen::KeyPair::generate_for(&rcgen::PKCS_ED25519).unwrap());
    ca.distinguished_name.push(rcgen::DnType::OrganizationName, "Example");
    ca.is_ca = rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained);
    let stranger = fs::read(folder.join("ca.key")).unwrap();
    fs::remove_dir_all(&folder).and_then(|()| fs::create_dir(&folder)).unwrap();
    fs::write(folder.join("ca.pem"), ca.self_signed(&key).unwrap().pem()).unwrap();

    let certs = |name| loggos(&["certs", folder.to_str().unwrap(), name]);
    assert_fails(&mut certs("n1"), 2, &["ca.key: cannot be read"]);
    fs::write(folder.join("ca.key"), stranger).unwrap();
    assert_fails(&mut certs("n1"), 2, &["ca.key: is not the key of any CA"]);
    fs::write(folder.join("ca.key"), key.serialize_pem()).unwrap();
    succeed(certs("n1")).await;
    let before = contents(&folder);
    succeed(certs("n2")).await;
    assert!(before.iter().all(|(path, sum)| contents(&folder)[path] == *sum));
    cluster.start_all().await.unwrap();
    cluster.kv().put("k", "v").await.unwrap();
}

/// Replaces a certificate and its key with ones that are valid between these times.
fn reissue(folder: &Path, stem: &str, name: &str, (start, end): (SystemTime, SystemTime)) {
    let read = |name| fs::read_to_string(folder.join(name)).unwrap();
    let ca =
        rcgen::Issuer::from_ca_cert_pem(&read("ca.pem"), rcgen::KeyPair::from_pem(&read("ca.key")).unwrap());
    let (mut leaf, key) =
        (rcgen::CertificateParams::new([name.into()]).unwrap(), rcgen::KeyPair::generate().unwrap());
    (leaf.not_before, leaf.not_after) = (start.into(), end.into());
    fs::write(folder.join(stem).with_extension("pem"), leaf.signed_by(&key, &ca.unwrap()).unwrap().pem())
        .unwrap();
    fs::write(folder.join(stem).with_extension("key"), key.serialize_pem()).unwrap();
}

const DAY: Duration = Duration::from_secs(86_400);

#[test]
fn p10_a_certificate_that_is_not_valid_yet_is_worth_a_restart_and_an_expired_one_is_not() {
    let (cluster, now) = (Fixture::new(1, &[]), SystemTime::now());
    for (start, status, complaint) in
        [(now + DAY, 3, "is not valid before"), (now - 2 * DAY, 2, "expired at")]
    {
        reissue(&cluster.certs(), "n1", "n1.node.loggos", (start, start + DAY));
        assert_fails(&mut cluster.command(0), status, &[complaint, "this machine's clock says"]);
    }
}

#[tokio::test]
async fn o9_certificates_that_are_ending_are_warned_of_and_a_live_link_ends_with_its_own() {
    let (mut cluster, now) = (Fixture::new(1, &[]), SystemTime::now());
    let (mut ca, key) = (rcgen::CertificateParams::default(), rcgen::KeyPair::generate().unwrap());
    (ca.is_ca, ca.not_after) =
        (rcgen::IsCa::Ca(rcgen::BasicConstraints::Unconstrained), (now + 9 * DAY).into());
    fs::write(cluster.certs().join("ca.pem"), ca.self_signed(&key).unwrap().pem()).unwrap();
    fs::write(cluster.certs().join("ca.key"), key.serialize_pem()).unwrap();
    reissue(&cluster.certs(), "n1", "n1.node.loggos", (now - 99 * DAY, now + 9 * DAY));
    reissue(&cluster.certs(), "client", "client.loggos", (now - DAY, now + 99 * DAY));
    cluster.start_all().await.unwrap();
    cluster.await_log(0, "this node's certificate expires at").await;
    cluster.await_log(0, "the CA's certificate in ca.pem expires at").await;

    // A busy machine may need several tries to open a link in time.
    let kv = loop {
        let end = SystemTime::now() + Duration::from_secs(5);
        reissue(&cluster.certs(), "client", "client.loggos", (now - DAY, end));
        if let Ok(kv) = cluster.client().map(Kv::new)
            && kv.put("k", "v").await.is_ok()
        {
            break kv;
        }
        assert!(now.elapsed().unwrap() < EVENTUALLY, "no link comes up");
    };
    cluster.await_log(0, "the certificate of a client of this node expire").await;
    let start = Instant::now();
    while kv.get("k").await.is_ok() {
        assert!(start.elapsed() < EVENTUALLY, "the link lives on");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test]
async fn o9_a_node_whose_certificate_has_expired_says_so_and_does_not_blame_the_others() {
    let (cluster, start) = (Fixture::started(3, &["--http=127.0.0.1:0"]).await, SystemTime::now());
    // On a busy machine, one may expire before it is loaded.
    while !cluster.log(2).contains(NEW) {
        assert!(start.elapsed().unwrap() < EVENTUALLY, "none is loaded");
        reissue(
            &cluster.certs(),
            "n3",
            "n3.node.loggos",
            (start - DAY, SystemTime::now() + Duration::from_secs(5)),
        );
        tokio::time::sleep(Duration::from_secs(3)).await;
    }
    await_readiness(&cluster, 2, 503, "this node's certificate expired at").await;
}

#[test]
fn o9_a_key_of_a_type_that_cannot_be_used_is_named() {
    let cluster = Fixture::new(1, &[]);
    fs::write(cluster.certs().join("n1.pem"), include_str!("p-521.pem")).unwrap();
    assert_fails(&mut cluster.command(0), 2, &["n1.pem: has a key of type ECDSA P-521"]);
}
