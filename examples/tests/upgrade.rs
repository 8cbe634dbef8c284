//! The worked example of `docs/upgrading.md`, and what happens without its version.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
    process::Command,
    time::Duration,
};

use loggos::{
    Archived, Builder, CallError, Cause, Context, Data, Error, Mode, Node, Slot, TypedMachine, Versioned,
    testing::TestCluster,
};
use loggos_examples::notes::{v1, v2};
use rkyv::{Archive, Deserialize, Serialize};

/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(60);
const GROUPS: u32 = 2;

type Both = Versioned<v1::Notes, v2::Notes>;

/// Version 2's types, as someone would ship them who forgot the version and the migration.
#[derive(Default, Archive, Serialize, Deserialize)]
struct Unversioned(v2::Notes);

impl TypedMachine for Unversioned {
    type Command = v2::Command;
    type Reply = bool;
    type Query = String;
    type Answer = Option<String>;

    fn execute(&mut self, context: &Context, command: &Archived<v2::Command>) -> bool {
        self.0.execute(context, command)
    }

    fn answer(&self, title: &Archived<String>) -> Option<String> {
        self.0.answer(title).map(|note| note.text)
    }
}

/// A cluster of notes, and how many have been written to it.
struct Notebook {
    cluster: TestCluster,
    mode: Mode,
    written: u64,
}

fn start<M: loggos::StateMachine + Default>(
    mode: Mode,
    shards: u16,
) -> impl Fn(Builder) -> Result<Node, Error> {
    move |node| node.mode(mode).groups(GROUPS).shards(shards).start(|_| M::default())
}

fn text(number: u64) -> String {
    format!("the text of note number {number}")
}

impl Notebook {
    async fn new(mode: Mode, has_snapshots: bool) -> Self {
        let cluster =
            TestCluster::start_with(3, start::<v1::Notes>(mode, 1 + u16::from(has_snapshots))).unwrap();
        let mut notebook = Self { cluster, mode, written: 0 };
        notebook.write().await;
        if has_snapshots {
            // A change of shards has every group saved.
            notebook.roll::<v1::Notes>().await;
        }
        assert_eq!(notebook.cluster.dir(0).join("group-1.snapshot").exists(), has_snapshots);
        notebook
    }

    /// A lone node, with the directory `name` that release 1 wrote. It does not run.
    fn released(name: &str) -> Self {
        let mut cluster = TestCluster::start_with(1, start::<v1::Notes>(Mode::Winter, 1)).unwrap();
        cluster.stop(0).unwrap();
        fs::create_dir(cluster.dir(0)).unwrap();
        let mut tar = Command::new("tar");
        tar.args(["--no-same-owner", "--strip-components=1", "-xzf", "tests/fixtures/notes-1.tar.gz", "-C"]);
        assert!(tar.arg(cluster.dir(0)).arg(name).status().unwrap().success());
        Self { cluster, mode: Mode::ForcedLog, written: 10 }
    }

    /// Adds some notes to each group, in the old types.
    async fn write(&mut self) {
        let old = self.cluster.client().with_timeout(EVENTUALLY).typed::<v1::Notes>();
        for number in self.written..self.written + 10 {
            let command = v1::Command::Write { title: number.to_string(), text: text(number) };
            assert_eq!(old.propose(number, &command).await, Ok(false));
        }
        self.written += 10;
    }

    async fn install<M: loggos::StateMachine + Default>(&mut self, node: usize) {
        self.cluster.restart_with(node, start::<M>(self.mode, 1)).unwrap();
        self.cluster.wait_until_ready().unwrap();
        self.write().await;
    }

    async fn roll<M: loggos::StateMachine + Default>(&mut self) {
        for node in 0..3 {
            self.install::<M>(node).await;
        }
    }

    async fn assert_whole(&self) {
        let old = self.cluster.client().with_timeout(EVENTUALLY).typed::<v1::Notes>();
        for number in 0..self.written {
            assert_eq!(old.read(number, &number.to_string()).await, Ok(Some(text(number))));
        }
        let (mut admin, mut verification) =
            (self.cluster.admin().unwrap(), loggos::admin::Verification::default());
        let verify = async {
            while !verification.is_done() {
                admin.verify(&mut verification).await.unwrap();
            }
        };
        tokio::time::timeout(EVENTUALLY, verify).await.unwrap();
        assert!(
            verification
                .comparisons()
                .all(|comparison| comparison.is_unanimous() && comparison.absent.is_empty())
        );
    }

    /// Asserts that the first node does not start with `M`, says `words`, and changes no file.
    fn assert_refused<M: loggos::StateMachine + Default>(&mut self, words: &str) {
        self.cluster.stop(0).unwrap();
        let before = contents(&self.cluster.dir(0));
        for shards in [1, 2] {
            let refusal = self.cluster.restart_with(0, start::<M>(self.mode, shards)).unwrap_err();
            assert!(matches!(&refusal, Error::Incompatible(reason) if reason.contains(words)), "{refusal}");
            assert!(contents(&self.cluster.dir(0)) == before, "a file has changed");
        }
    }
}

fn contents(folder: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

async fn upgrade_and_keep_every_note(mode: Mode, has_snapshots: bool) {
    let mut notebook = Notebook::new(mode, has_snapshots).await;
    let (client, mut admin) =
        (notebook.cluster.client().with_timeout(EVENTUALLY), notebook.cluster.admin().unwrap());
    let comment = v2::Command::Comment { title: "0".into(), author: "ann".into(), text: "good".into() };
    let new = client.typed::<v2::Notes>();

    // One node goes forth, and back with its files.
    notebook.install::<Both>(0).await;
    notebook.install::<v1::Notes>(0).await;
    for node in 0..3 {
        notebook.install::<Both>(node).await;
        let refusal = new.propose(0, &comment).await.unwrap_err();
        assert!(matches!(
            refusal,
            CallError::DidNotHappen(Cause::NeedsUpgrade { needed: 2, current: 1, .. })
        ));
        assert!(refusal.to_string().contains("`loggos upgrade`"), "{refusal}");
        if node == 1 {
            let refusal = admin.upgrade(EVENTUALLY).await.unwrap_err().to_string();
            assert!(refusal.starts_with("did not happen") && refusal.contains("n3 runs"), "{refusal}");
        }
    }
    assert_eq!(admin.status().await.unwrap().pending_upgrade().map(|versions| versions.machine), Some(2));
    assert_eq!(admin.upgrade(EVENTUALLY).await.unwrap().machine, 2);
    assert_eq!(admin.status().await.unwrap().pending_upgrade(), None);
    assert_eq!(new.propose(0, &comment).await, Ok(true));

    // Each node replays the upgrade, or learns it from the others.
    notebook.roll::<Both>().await;
    notebook.assert_whole().await;
    let expected = v2::Note { text: text(0), comments: vec!["ann: good".into()] };
    assert_eq!(new.read(0, &"0".into()).await, Ok(Some(expected)));

    if mode == Mode::ForcedLog {
        notebook.assert_refused::<v1::Notes>("runs state machine versions up to 1, and version 2 is in use");
        // With two shards it saves version 2's state, and with one it loads that.
        notebook.cluster.restart_with(0, start::<Both>(mode, 2)).unwrap();
        notebook.assert_refused::<v1::Notes>("runs state machine versions up to 1, and version 2 is in use");
        notebook.install::<Both>(0).await;
        notebook.assert_whole().await;
    }
}

#[tokio::test]
async fn u3_the_notes_are_migrated_from_the_log_alone() {
    upgrade_and_keep_every_note(Mode::ForcedLog, false).await;
}

#[tokio::test]
async fn u3_the_notes_are_migrated_from_a_snapshot() {
    upgrade_and_keep_every_note(Mode::ForcedLog, true).await;
}

#[tokio::test]
async fn u3_the_notes_are_migrated_in_winter() {
    upgrade_and_keep_every_note(Mode::Winter, false).await;
}

#[tokio::test]
async fn u3_the_same_change_with_no_new_version_refuses_to_start_and_changes_no_file() {
    for has_snapshots in [false, true] {
        let mut notebook = Notebook::new(Mode::ForcedLog, has_snapshots).await;
        notebook.assert_refused::<Unversioned>("has other types for state machine version 1");
        notebook.assert_refused::<v2::Notes>("with a migration from it");
        notebook.install::<v1::Notes>(0).await;
        notebook.assert_whole().await;
    }
}

/// Release 1 recorded no layout, so only the logs and snapshots themselves can tell.
#[tokio::test]
async fn u3_on_the_data_of_release_1_it_refuses_too_and_with_the_version_it_migrates() {
    for (name, words) in [("notes-in-log", "stops at slot 1"), ("notes-in-snapshots", "stops at slot 5")] {
        let mut notebook = Notebook::released(name);
        notebook.assert_refused::<Unversioned>(words);
        // A node that has run saves its groups in the new format, sooner or later.
        notebook.install::<v1::Notes>(0).await;
        let snapshot = notebook.cluster.dir(0).join("group-0.snapshot");
        let saved = async {
            while !fs::read(&snapshot).is_ok_and(|bytes| bytes[8] == 2) {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        tokio::time::timeout(EVENTUALLY, saved).await.unwrap();
        notebook.assert_refused::<Unversioned>("cannot read a snapshot of state machine version 1");
        notebook.install::<Both>(0).await;
        let upgraded = notebook.cluster.admin().unwrap().upgrade(EVENTUALLY).await.unwrap();
        assert_eq!((upgraded.cluster, upgraded.machine), (2, 2));
        notebook.install::<Both>(0).await;
        notebook.assert_whole().await;
    }
}

#[tokio::test]
async fn u3_in_winter_it_stops_when_it_meets_the_cluster() {
    let mut notebook = Notebook::new(Mode::Winter, false).await;
    notebook.cluster.restart_with(0, start::<Unversioned>(Mode::Winter, 1)).unwrap();
    tokio::time::timeout(EVENTUALLY, notebook.cluster.handle(0).stopped()).await.unwrap();
    let reason = notebook.cluster.stop(0).unwrap_err().to_string();
    assert!(reason.contains("n1 has other types for state machine version 1"), "{reason}");
    notebook.install::<v1::Notes>(0).await;
    notebook.assert_whole().await;
}

#[tokio::test]
async fn a_new_cluster_starts_at_the_newest_version_and_a_subscriber_is_told_each_commands() {
    let cluster = TestCluster::start_with(1, start::<Both>(Mode::Winter, 1)).unwrap();
    let client = cluster.client().with_timeout(EVENTUALLY);
    let (old, new) = (v1::Command::Delete { title: "a".into() }, v2::Command::Delete { title: "b".into() });
    assert_eq!(client.typed::<v2::Notes>().propose(0, &new).await, Ok(false));
    assert_eq!(client.typed::<v1::Notes>().propose(0, &old).await, Ok(false));

    let mut subscription = client.subscribe(0, Slot(1)).await.unwrap();
    for (version, command) in [(2, new.encode()), (1, old.encode())] {
        let event = subscription.next().await.unwrap();
        assert_eq!((event.version, event.command.as_deref()), (version, Some(&command.unwrap()[..])));
    }
}

#[test]
fn the_manual_shows_the_example_as_it_is_and_what_it_prints() {
    let output = Command::new(env!("CARGO_BIN_EXE_notes")).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let printed = String::from_utf8(output.stdout).unwrap();
    let sources = [
        include_str!("../src/notes/v1.rs"),
        include_str!("../src/notes/v2.rs"),
        include_str!("../src/bin/notes.rs"),
    ];
    let manual = include_str!("../../docs/upgrading.md");
    let excerpts = Vec::from_iter(
        manual.split("```rust,ignore\n").skip(1).map(|rest| rest.split("```").next().unwrap()),
    );
    assert_eq!(excerpts.len(), 4);
    for excerpt in excerpts {
        assert!(sources.iter().any(|source| source.contains(excerpt)), "{excerpt}");
    }
    assert!(printed.lines().count() == 4 && manual.contains(&printed), "{printed}");
}
