//! Certificates that are added, signed by a CA of one's own, and replaced while the cluster serves.

use loggos_client::Client;

use crate::{load::Load, *};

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
