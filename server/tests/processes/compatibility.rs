//! Files that an earlier release wrote, and that every later one must open.
//!
//! Each `format-N` in `tests/fixtures` has a data directory, three shared disks and a backup, all with the same
//! keys. Each `split-N` has a directory of each store whose groups were split, and cursors from before a split.
//! An archive is never changed once released. `FORMAT=N cargo test write_a -- --ignored` adds a pair.

use loggos::Mode;
use loggos_core::Routing;
use loggos_kv::{
    Condition, Transaction,
    internal::{
        Action, Program, Step, TxnRequest, TxnResponse, WaitPolicy, Write, Writes, find_cursor, keep_cursor,
    },
    route,
};
use rustix::process::Signal;

use crate::*;

const FIXTURES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/fixtures");
const RELEASED: u32 = 2;
const STORES: [&str; 2] = ["memory", "disk"];
const CENTURY: Duration = Duration::from_secs(100 * 365 * 86_400);

async fn start(cluster: &mut Fixture, mode: Mode, shards: u16) {
    let flags = cluster.mode_flags(mode).unwrap();
    cluster.set_flags(flags.into_iter().chain(["--groups=3".into(), format!("--shards={shards}")]));
    cluster.start_all().await.unwrap();
}

fn tar(folder: &Path, args: &[&str]) {
    assert!(Command::new("tar").arg("-C").arg(folder).args(args).status().unwrap().success());
}

/// Those of one kind, from the `first` format that has it to the last that is released.
fn archives(kind: &str, first: u32) -> impl Iterator<Item = String> {
    (first..=RELEASED).map(move |format| format!("{FIXTURES}/{kind}-{format}.tar.gz"))
}

fn new_archive(kind: &str) -> String {
    let archive = format!("{FIXTURES}/{kind}-{}.tar.gz", std::env::var("FORMAT").unwrap());
    assert!(!Path::new(&archive).exists(), "{archive} exists");
    archive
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
    for archive in archives("format", 1) {
        for (mode, parts) in [(Mode::ForcedLog, "n1"), (Mode::Summer, "disk-*"), (Mode::Winter, "backup")] {
            let mut cluster = Fixture::new(1, &[]);
            tar(cluster.dir(), &["-xzf", &archive, "--no-same-owner", "--wildcards", parts]);
            start(&mut cluster, mode, 1).await;
            if mode == Mode::Winter {
                succeed(cluster.loggos(&["restore", cluster.dir().join("backup").to_str().unwrap()])).await;
            }
            assert_whole(cluster.kv()).await;
        }
    }
}

#[tokio::test]
async fn split_groups_their_history_and_cursors_open_in_each_store() {
    for (archive, store) in
        archives("split", 2).flat_map(|archive| STORES.map(|store| (archive.clone(), store)))
    {
        let mut cluster = Fixture::new(1, &["--zone=east", &format!("--store={store}"), "--groups=2"]);
        tar(cluster.dir(), &["-xzf", &archive, "--no-same-owner", "--strip-components=1", store]);
        assert_eq!(cluster.start_all().await.unwrap().groups.len(), 8);
        let (kv, read) = (cluster.kv(), |name| fs::read_to_string(cluster.dir().join(name)).unwrap());
        assert_eq!(find_cursor(&kv, read("scan").parse().unwrap()).await.unwrap().unwrap(), "key 7");
        let (mut watch, mut changes) =
            (kv.watch_from("key", read("watch").parse().unwrap()).await.unwrap(), Vec::new());
        while changes.len() < 40 {
            changes.extend(watch.next().await.unwrap());
        }
        for key in (0..20).map(|number| format!("key {number}")) {
            let values =
                changes.iter().filter(|change| change.key == key).map(|change| change.value.clone().unwrap());
            assert!(values.eq(["between", "late"]), "{store}, {key}: {changes:?}");
            let entry = kv.entry(&key).await.unwrap().unwrap();
            assert!(entry.value == "late" && entry.expiry.is_some(), "{store}, {key}");
        }
        assert_eq!(kv.get("at rest").await.unwrap().unwrap(), "1");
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
    let (archive, mut cluster) = (new_archive("format"), Fixture::new(1, &[]));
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
    tar(
        data.path(),
        &["-czf", &archive, "--owner=0", "--group=0", "n1", "disk-a", "disk-b", "disk-c", "backup"],
    );
}

/// One split comes before a change of shards, which has all groups saved. The other is in the log, after the watch's cursor.
#[tokio::test]
#[ignore = "it writes to the source tree"]
async fn write_a_split_fixture() {
    let (archive, data) = (new_archive("split"), tempfile::tempdir().unwrap());
    for store in STORES {
        let (folder, kind) = (data.path().join(store), format!("--store={store}"));
        let flags = |shards| ["--zone=east", &kind, "--groups=2", shards];
        let mut cluster = Fixture::started(1, &flags("--shards=2")).await;
        let write = async |kv: Kv, value| {
            for key in (0..20).map(|number| format!("key {number}")) {
                kv.put_if(key, value, Condition::Always, Some(CENTURY)).await.unwrap().unwrap();
            }
        };
        let kv = cluster.kv();
        fs::create_dir(&folder).unwrap();
        fs::write(folder.join("scan"), keep_cursor(&kv, "key 7".into(), 0).await.unwrap().to_string())
            .unwrap();
        kv.put_if("at rest", "1", Condition::Absent, Some(CENTURY)).await.unwrap().unwrap();
        write(kv, "early").await;
        succeed(cluster.loggos(&["groups", "4"])).await;
        assert!(cluster.stop(0, Signal::TERM));
        cluster.set_flags(flags("--shards=1"));
        cluster.start_all().await.unwrap();
        let kv = cluster.kv();
        fs::write(folder.join("watch"), kv.watch("key").await.unwrap().cursor().to_string()).unwrap();
        write(kv, "between").await;
        succeed(cluster.loggos(&["groups", "8"])).await;
        write(cluster.kv(), "late").await;
        // Replies reach the history with the next write.
        cluster.kv().put("last", "").await.unwrap();
        cluster.kill(0);
        assert!(Command::new("cp").arg("-r").arg(cluster.data(0)).arg(folder).status().unwrap().success());
    }
    tar(data.path(), &["-czf", &archive, "--owner=0", "--group=0", STORES[0], STORES[1]]);
}
