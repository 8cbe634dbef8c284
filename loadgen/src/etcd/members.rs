//! An etcd cluster of real processes on loopback.

use std::{
    env,
    ffi::OsString,
    fs::{self, File},
    net::{Ipv4Addr, SocketAddr},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use anyhow::{Context, anyhow, bail};
use loggos::testing::reserve_ports;
use rustix::process::{Signal, set_parent_process_death_signal};

use super::Etcd;
use crate::workload::Workload;

/// With this first argument the program turns into `etcd`.
pub(crate) const AS_ETCD: &str = "etcd";
const READY_WITHIN: Duration = Duration::from_secs(60);

/// For etcd 3.5. The fastest that were found, of those that leave every write synced before its reply.
const SETTINGS: &[&str] = &[
    "--quota-backend-bytes=8589934592",
    "--experimental-warning-apply-duration=1m",
    "--snapshot-count=1000000",
    // Or a busy machine costs it its leader.
    "--election-timeout=5000",
    "--log-level=error",
];
/// Rare commits to its B-tree suit writes. But each read copies the buffer that they need.
const FOR_WRITES: &[&str] = &["--backend-batch-interval=1s", "--backend-batch-limit=100000"];
const FOR_READS: &[&str] = &["--backend-batch-limit=250"];
/// Trades memory for fewer of Go's collections.
const GOGC: &str = "800";

/// They are killed when this is dropped, or when this process dies.
pub(crate) struct Members {
    /// Each with its log.
    processes: Vec<(Child, PathBuf)>,
    pub(crate) addresses: Vec<SocketAddr>,
}

impl Members {
    /// Starts them with their files in `dir`, and waits for a leader.
    pub(crate) async fn start(dir: &Path, size: usize, workload: Workload) -> anyhow::Result<Self> {
        let (first, _) = reserve_ports(2 * size).context("cannot find free ports on loopback")?;
        let address = |index: usize| SocketAddr::from((Ipv4Addr::LOCALHOST, first + index as u16));
        let all =
            Vec::from_iter((0..size).map(|index| format!("n{}=http://{}", index + 1, address(size + index))));
        let mut members = Self { processes: Vec::new(), addresses: (0..size).map(address).collect() };
        for index in 0..size {
            let (name, clients, peers) = (format!("n{}", index + 1), address(index), address(size + index));
            let (mut command, log) =
                (Command::new(env::current_exe()?), dir.join(&name).with_extension("log"));
            command.arg(AS_ETCD).args(SETTINGS).env("GOGC", GOGC);
            command.args(if workload.needs_keys() { FOR_READS } else { FOR_WRITES });
            command.arg("--data-dir").arg(dir.join(&name)).args([
                format!("--name={name}"),
                format!("--initial-cluster={}", all.join(",")),
                format!("--listen-client-urls=http://{clients}"),
                format!("--advertise-client-urls=http://{clients}"),
                format!("--listen-peer-urls=http://{peers}"),
                format!("--initial-advertise-peer-urls=http://{peers}"),
            ]);
            // One of these could move a member's files, or turn its syncs off.
            for (name, _) in env::vars_os().filter(|(name, _)| name.as_encoded_bytes().starts_with(b"ETCD_"))
            {
                command.env_remove(name);
            }
            command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(File::create(&log)?).process_group(0);
            members.processes.push((command.spawn().context("cannot start a member")?, log));
        }
        let start = Instant::now();
        loop {
            tokio::time::sleep(Duration::from_millis(100)).await;
            members.check()?;
            match Etcd::connect(&members.addresses).await {
                Ok(_) => return Ok(members),
                Err(error) if start.elapsed() > READY_WITHIN => return Err(error),
                Err(_) => {}
            }
        }
    }

    pub(crate) fn pids(&self) -> impl Iterator<Item = u32> {
        self.processes.iter().map(|(process, _)| process.id())
    }

    /// Fails, with its last words, if a member has ended.
    pub(crate) fn check(&mut self) -> anyhow::Result<()> {
        for (process, log) in &mut self.processes {
            if let Some(status) = process.try_wait()? {
                let log = fs::read_to_string(log).unwrap_or_default();
                let last_words = log.lines().last().unwrap_or_default().trim_start_matches("loadgen: ");
                bail!("an etcd member ended ({status}): {last_words}");
            }
        }
        Ok(())
    }
}

impl Drop for Members {
    fn drop(&mut self) {
        for (process, _) in &mut self.processes {
            let _ = process.kill().and_then(|()| process.wait());
        }
    }
}

/// Turns this process into an etcd that dies with its parent. Returns only if it cannot.
pub(crate) fn become_member(flags: impl Iterator<Item = OsString>) -> anyhow::Error {
    let error = match set_parent_process_death_signal(Some(Signal::KILL)) {
        Ok(()) => Command::new("etcd").args(flags).exec(),
        Err(error) => error.into(),
    };
    anyhow!("cannot run etcd, which Debian has as etcd-server: {error}")
}
