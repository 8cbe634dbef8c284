//! Real `loggos` processes on loopback.

mod backups;
mod certificates;
mod commands;
mod compatibility;
mod configuration;
mod crashes;
mod damage;
mod disk_store;
mod intruders;
mod listing;
mod load;
mod machines;
mod membership;
mod monitoring;
mod operators;
mod redis;
mod reshaping;
mod scripts;
mod summer;
mod timeouts;
mod upkeep;

use std::{
    collections::BTreeMap,
    fs,
    ops::{Deref, DerefMut},
    path::{Path, PathBuf},
    process::{Command, Output, Stdio},
    time::{Duration, Instant},
};

use load::persist;
use loggos_kv::Kv;
use loggos_server::{LocalCluster, Program};
use tempfile::TempDir;

const LOGGOS: &str = env!("CARGO_BIN_EXE_loggos");
/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(60);

/// A cluster in a scratch folder.
struct Fixture(LocalCluster, #[expect(dead_code, reason = "it removes the folder")] TempDir);

impl Fixture {
    fn new(nodes: usize, flags: &[&str]) -> Self {
        let (scratch, program) =
            (tempfile::tempdir().unwrap(), Program { path: LOGGOS.into(), prefix: Vec::new() });
        let mut cluster = LocalCluster::new(program, scratch.path(), nodes, Some(3)).unwrap();
        cluster.set_flags(flags.iter().copied());
        Self(cluster, scratch)
    }

    async fn started(nodes: usize, flags: &[&str]) -> Self {
        let mut fixture = Self::new(nodes, flags);
        fixture.start_all().await.unwrap();
        fixture
    }

    fn kv(&self) -> Kv {
        Kv::new(self.client().unwrap().with_timeout(EVENTUALLY))
    }

    /// A client's command, aimed at this cluster.
    fn loggos(&self, args: &[&str]) -> Command {
        let mut command = loggos(args);
        command.env("LOGGOS_CLUSTER", self.addresses().to_string()).env("LOGGOS_CERTS", self.certs());
        command
    }

    async fn await_log(&self, node: usize, text: &str) {
        eventually(|| Some(()).filter(|()| self.log(node).contains(text)).ok_or_else(|| self.log(node)))
            .await;
    }
}

impl Deref for Fixture {
    type Target = LocalCluster;

    fn deref(&self) -> &LocalCluster {
        &self.0
    }
}

impl DerefMut for Fixture {
    fn deref_mut(&mut self) -> &mut LocalCluster {
        &mut self.0
    }
}

fn loggos(args: &[&str]) -> Command {
    let mut command = Command::new(LOGGOS);
    command.args(args).env_remove("LOGGOS_CLUSTER").env_remove("LOGGOS_CERTS");
    command
}

async fn eventually<T>(mut attempt: impl FnMut() -> Result<T, String>) -> T {
    let start = Instant::now();
    loop {
        match attempt() {
            Ok(value) => return value,
            Err(state) => assert!(start.elapsed() < EVENTUALLY, "gave up waiting, at: {state}"),
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
}

/// Asserts that a command ends with `status`, and says each of `words` without panicking.
#[track_caller]
fn assert_fails(command: &mut Command, status: i32, words: &[&str]) {
    let mut child =
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::piped()).spawn().unwrap();
    let start = Instant::now();
    while child.try_wait().unwrap().is_none() && start.elapsed() < EVENTUALLY {
        std::thread::sleep(Duration::from_millis(10));
    }
    let _ = child.kill();
    let Output { status: found, stderr, .. } = child.wait_with_output().unwrap();
    let said = String::from_utf8_lossy(&stderr);
    assert_eq!(found.code(), Some(status), "{said}");
    assert!(words.iter().all(|word| said.contains(word)) && !said.contains("panicked"), "{said}");
}

/// What a command prints, which must succeed. Other tasks go on meanwhile.
async fn succeed(mut command: Command) -> String {
    let printed = tokio::task::spawn_blocking(move || commands::stdout(&mut command));
    String::from_utf8(printed.await.unwrap()).unwrap()
}

/// The same for what it says on standard error.
async fn said_by(mut command: Command) -> String {
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    let said = String::from_utf8_lossy(&output.stderr).into_owned();
    assert!(output.status.success(), "{said}");
    said
}

/// A checksum of each file in a folder.
fn contents(folder: &Path) -> BTreeMap<PathBuf, u32> {
    let paths = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    paths.map(|path| (path.clone(), crc32c::crc32c(&fs::read(path).unwrap()))).collect()
}
