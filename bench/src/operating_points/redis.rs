//! Redis's own server and load generator.

use std::{
    net::{Ipv4Addr, SocketAddr, TcpListener},
    process::Command,
    time::Duration,
};

use anyhow::Context;
use futures_util::future::try_join_all;
use loadgen::Resp;
use tempfile::TempDir;

use crate::{child::Child, rig::Rig};

/// As loadgen's defaults are. redis-benchmark names its keys as loadgen does.
const KEYS: u64 = 100_000;
const VALUE_BYTES: usize = 128;
const READY_WITHIN: Duration = Duration::from_secs(30);
/// A trial that takes so long gives the rate well enough to size a run.
const TRIAL: Duration = Duration::from_millis(250);

/// Fails unless both programs run.
pub(super) async fn check_programs() -> anyhow::Result<()> {
    for (program, package) in [("redis-server", "redis-server"), ("redis-benchmark", "redis-tools")] {
        let ran = async { Child::start(program, Command::new(program).arg("--version"))?.output().await };
        ran.await.with_context(|| {
            format!(
                "the parts `clients` and `redis` need {program} on the PATH, which Debian has in {package}"
            )
        })?;
    }
    Ok(())
}

/// One server on loopback that syncs every write, with its files where the nodes have theirs.
pub(super) struct Server {
    pub(super) address: SocketAddr,
    /// In this order, so that it is gone before its folder is removed.
    _running: (Child, TempDir),
}

impl Server {
    pub(super) const NAME: &str = "one synced redis-server";

    pub(super) async fn start(rig: &Rig) -> anyhow::Result<Self> {
        let dir = loadgen::scratch(&rig.flags("")?, true)?;
        let address = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?;
        let mut command = Command::new("redis-server");
        command.args(["--appendonly", "yes", "--appendfsync", "always", "--save", ""]);
        command.args(["--bind", &address.ip().to_string(), "--port", &address.port().to_string()]);
        let mut child = Child::start("redis-server", command.arg("--dir").arg(dir.path()))?;
        child.wait_for("Ready to accept connections", READY_WITHIN).await?;
        Ok(Self { address, _running: (child, dir) })
    }
}

/// Writes every key, so that each GET finds a value and no SET grows the table, however fast the server is.
pub(super) async fn fill(server: SocketAddr) -> anyhow::Result<()> {
    const AT_ONCE: usize = 1000;
    let client = Resp::connect(&[server]).await?;
    for first in (0..KEYS).step_by(AT_ONCE) {
        let set = |number| client.call(&[b"SET", &loadgen::key(number), &[b'x'; VALUE_BYTES]]);
        try_join_all((first..KEYS).take(AT_ONCE).map(set)).await.context("cannot write the keys")?;
    }
    Ok(())
}

/// One of redis-benchmark's tests.
pub(super) struct Benchmark {
    pub(super) command: &'static str,
    pub(super) clients: u32,
}

impl Benchmark {
    /// Commands a second. redis-benchmark takes a count, so trials find the one that lasts the rig's
    /// duration. They are its warm-up too.
    pub(super) async fn rate(&self, rig: &Rig, server: SocketAddr, name: &str) -> anyhow::Result<f64> {
        let least = u64::from(self.clients) * 10;
        let mut count = least;
        let estimate = loop {
            let rate = self.run(server, count).await?;
            if count as f64 / rate >= TRIAL.min(*rig.duration).as_secs_f64() {
                break rate;
            }
            count *= 3;
        };
        let rate = self.run(server, least.max((estimate * rig.duration.as_secs_f64()) as u64)).await?;
        eprintln!("{rate:>9.0} a second: redis-benchmark -c {} -t {}, {name}", self.clients, self.command);
        Ok(rate)
    }

    async fn run(&self, server: SocketAddr, count: u64) -> anyhow::Result<f64> {
        let (Self { command, clients }, host, port) = (self, server.ip(), server.port());
        let words = format!(
            "-h {host} -p {port} -c {clients} -t {command} -d {VALUE_BYTES} -r {KEYS} -n {count} --csv"
        );
        let child = Child::start("redis-benchmark", Command::new("redis-benchmark").args(words.split(' ')))?;
        let said = child.output().await?;
        rate_in(&said, command)
            .with_context(|| format!("redis-benchmark printed no rate for {command}: {said}"))
    }
}

fn rate_in(csv: &str, command: &str) -> Option<f64> {
    let line = csv.lines().find_map(|line| line.strip_prefix('"')?.strip_prefix(command))?;
    line.split(',').nth(1)?.trim_matches('"').parse().ok().filter(|&rate| rate > 0.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_read_from_the_commands_own_line() {
        let csv = "\"test\",\"rps\",\"avg_latency_ms\"\n\"MSET (10 keys)\",\"8130.08\",\"5.9\"\n";
        assert_eq!((rate_in(csv, "MSET"), rate_in(csv, "SET")), (Some(8130.08), None));
    }
}
