//! Files that an earlier release wrote, and that every later one must open.
//!
//! Each archive in `tests/fixtures` has a data directory, three shared disks and a backup, all with the same
//! keys. One is never changed once released. `FIXTURE=NAME cargo test write_a_fixture -- --ignored` adds one.

use loggos::Mode;
use loggos_core::Routing;
use loggos_kv::{
    Condition, Transaction,
    internal::{Action, Program, Step, TxnRequest, TxnResponse, WaitPolicy, Write, Writes},
    route,
};
use rustix::process::Signal;

use crate::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

async fn start(cluster: &mut Fixture, mode: Mode, shards: u16) {
    let flags = cluster.mode_flags(mode).unwrap();
    cluster.set_flags(flags.into_iter().chain(["--groups=3".into(), format!("--shards={shards}")]));
    cluster.start_all().await.unwrap();
}

fn tar(folder: &Path, args: &[&str]) {
    assert!(Command::new("tar").arg("-C").arg(folder).args(args).status().unwrap().success());
}

async fn assert_whole(kv: Kv) {
    for (key, value) in [("early", "1"), ("late", "2"), ("sum", "42"), ("undone", "3"), ("mortal", "4")] {
        assert_eq!(kv.get(key).await.unwrap().unwrap(), value, "{key}");
    }
    assert_eq!(kv.get([0, 255]).await.unwrap().unwrap(), vec![9; 20_000]);
    assert_eq!(kv.get("gone").await.unwrap(), None);
    assert!(kv.entry("mortal").await.unwrap().unwrap().expiry.is_some());
    assert_eq!(kv.increment("sum", 1).await.unwrap(), 43);
}

#[tokio::test]
async fn each_released_format_opens_whole() {
    let archives = Vec::from_iter(fs::read_dir(FIXTURES).unwrap().map(|entry| entry.unwrap().path()));
    assert!(!archives.is_empty());
    for archive in archives {
        for (mode, parts) in [(Mode::ForcedLog, "n1"), (Mode::Summer, "disk-*"), (Mode::Winter, "backup")] {
            let mut cluster = Fixture::new(1, &[]);
            tar(cluster.dir(), &["-xzf", archive.to_str().unwrap(), "--no-same-owner", "--wildcards", parts]);
            start(&mut cluster, mode, 1).await;
            if mode == Mode::Winter {
                succeed(cluster.loggos(&["restore", cluster.dir().join("backup").to_str().unwrap()])).await;
            }
            assert_whole(cluster.kv()).await;
        }
    }
}

/// The format in the wrapping of the last file in `folder` whose name has this ending.
fn format_of(folder: &Path, ending: &str) -> Option<u8> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    fs::read(paths.filter(|path| path.to_str().unwrap().ends_with(ending)).max()?).ok().map(|bytes| bytes[8])
}

#[tokio::test]
async fn u1_a_cluster_of_release_1_stays_at_its_version_until_it_is_upgraded() {
    for (mode, parts) in [(Mode::ForcedLog, "n1"), (Mode::Summer, "disk-*")] {
        let (mut cluster, archive) = (Fixture::new(1, &[]), format!("{FIXTURES}/format-1.tar.gz"));
        tar(cluster.dir(), &["-xzf", &archive, "--no-same-owner", "--wildcards", parts]);
        start(&mut cluster, mode, 1).await;
        let disk =
            cluster.disks().into_iter().flat_map(fs::read_dir).flatten().map(|entry| entry.unwrap().path());
        let disks = Vec::from_iter(disk.filter(|path| path.is_dir()));
        let are_disks_at = |format| disks.iter().all(|disk| format_of(disk, ".manifest") == Some(format));
        let versions = async |cluster: &Fixture| {
            let status: serde_json::Value =
                serde_json::from_str(&succeed(cluster.loggos(&["status", "--json"])).await).unwrap();
            [&status["version"], &status["nodes"][0]["version"], &status["upgrade_pending"]]
                .map(ToString::to_string)
        };

        // Release 1 must refuse what it can no longer share: a node's own directory at once, and disks only
        // later.
        assert!(if mode == Mode::Summer {
            disks.len() == 3
        } else {
            format_of(&cluster.data(0), "identity") == Some(2)
        });
        eventually(|| are_disks_at(1).then_some(()).ok_or("the disks are not at format 1".into())).await;
        assert_eq!(versions(&cluster).await, ["1", "2", "true"]);
        assert!(succeed(cluster.loggos(&["status"])).await.contains("is pending: run `loggos upgrade`"));

        let said = succeed(cluster.loggos(&["upgrade", "--timeout=60s"])).await;
        assert_eq!(said, "Upgraded to cluster version 2, state machine version 2.\n");
        eventually(|| are_disks_at(2).then_some(()).ok_or("the disks are not at format 2".into())).await;
        cluster.kill(0);
        cluster.start_all().await.unwrap();
        assert_whole(cluster.kv()).await;
        assert_eq!(versions(&cluster).await, ["2", "2", "false"]);
        assert!(succeed(cluster.loggos(&["upgrade"])).await.starts_with("Nothing to upgrade"));
    }
}

#[tokio::test]
async fn a_newer_format_is_refused_by_name_and_left_as_it_is() {
    let mut cluster = Fixture::started(1, &[]).await;
    assert!(cluster.stop(0, Signal::TERM));
    let path = cluster.data(0).join("identity");
    let mut identity = fs::read(&path).unwrap();
    identity[8] = 99;
    // A later format need not have today's second copy.
    identity.truncate(20 + u32::from_le_bytes(identity[12..16].try_into().unwrap()) as usize);
    let (covered, checksum) = identity.split_last_chunk_mut().unwrap();
    *checksum = crc32c::crc32c(covered).to_le_bytes();
    fs::write(path, identity).unwrap();
    let before = contents(&cluster.data(0));
    assert_fails(&mut cluster.command(0), 3, &["identity has format version 99"]);
    assert_eq!(contents(&cluster.data(0)), before);
}

/// Some keys are in snapshots, and some only in the log. One is in a transaction that nobody has finished.
#[tokio::test]
#[ignore = "it writes to the source tree"]
async fn write_a_fixture() {
    let (name, mut cluster) = (std::env::var("FIXTURE").unwrap(), Fixture::new(1, &[]));
    let data = tempfile::tempdir().unwrap();
    for mode in [Mode::ForcedLog, Mode::Summer] {
        start(&mut cluster, mode, if mode == Mode::Summer { 1 } else { 2 }).await;
        let first = Transaction::new().put("early", "1").put("gone", "0").increment("sum", 40);
        cluster.kv().transact(&first.put([0, 255], [9; 20_000])).await.unwrap().unwrap();
        cluster.kv().put_if("mortal", "4", Condition::Absent, Some(CENTURY)).await.unwrap().unwrap();
        // A change of shards has all groups saved, and so has an election in summer.
        assert!(cluster.stop(0, Signal::TERM));
        start(&mut cluster, mode, 1).await;
        cluster.wait_until(|status| status.nodes[0].disks.iter().all(|disk| !disk.is_behind)).await.unwrap();
        let kv = cluster.kv();
        kv.transact(&Transaction::new().put("late", "2").delete("gone").increment("sum", 2))
            .await
            .unwrap()
            .unwrap();

        let ask = async |request: TxnRequest| {
            TxnResponse::decode(&kv.client().propose(route(b"undone"), request.encode()).await.unwrap())
        };
        let probe = Program::from_iter([Step("undone".into(), Action::Look)]);
        let begin = TxnRequest::Begin {
            groups: vec![Routing::new(3).group_of(route(b"undone")).0],
            policy: WaitPolicy::Try,
            probe,
        };
        let Some(TxnResponse::Begun(id, _)) = ask(begin).await else { panic!("it has not begun") };
        let pairs = vec![Write { key: "undone".into(), value: Some("3".into()), expiry: None }];
        ask(TxnRequest::Commit(id, vec![Writes { clears: false, pairs }])).await;
        cluster.kill(0);
        let parts = if mode == Mode::Summer { cluster.disks().into() } else { vec![cluster.data(0)] };
        assert!(Command::new("cp").arg("-r").args(parts).arg(data.path()).status().unwrap().success());
        if mode == Mode::ForcedLog {
            cluster.start_all().await.unwrap();
            succeed(cluster.loggos(&["backup", data.path().join("backup").to_str().unwrap()])).await;
            cluster.kill(0);
            fs::remove_dir_all(cluster.data(0)).unwrap();
        }
    }
    let archive = format!("{FIXTURES}/{name}.tar.gz");
    tar(
        data.path(),
        &["-czf", &archive, "--owner=0", "--group=0", "n1", "disk-a", "disk-b", "disk-c", "backup"],
    );
}
