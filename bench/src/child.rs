//! Other programs, which never outlast the experiment that started them.

use std::{
    fs::File,
    os::unix::{fs::FileExt, process::CommandExt},
    process::{self, Command, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, bail, ensure};
use rustix::process::{Pid, Signal, kill_process_group, test_kill_process_group};

const POLL: Duration = Duration::from_millis(5);
/// How long a program has to clear up after itself, before it is killed.
const GRACE: Duration = Duration::from_secs(5);

/// A program in a process group of its own. Dropping this ends all of that group.
pub(crate) struct Child {
    name: String,
    process: process::Child,
    /// Files without names, which cannot fill up as pipes do, nor be left behind.
    stdout: File,
    stderr: File,
}

impl Child {
    /// Errors call it `name`.
    pub(crate) fn start(name: &str, command: &mut Command) -> anyhow::Result<Self> {
        let (stdout, stderr) = (tempfile::tempfile()?, tempfile::tempfile()?);
        command.stdin(Stdio::null()).stdout(stdout.try_clone()?).stderr(stderr.try_clone()?).process_group(0);
        let process = command.spawn().with_context(|| format!("cannot run {name}"))?;
        Ok(Self { name: name.into(), process, stdout, stderr })
    }

    /// Waits until it has ended well, and returns what it printed.
    pub(crate) async fn output(mut self) -> anyhow::Result<String> {
        loop {
            if let Some(status) = self.process.try_wait()? {
                ensure!(status.success(), "{} failed ({status}): {}", self.name, self.last_words()?);
                return text(&self.stdout);
            }
            tokio::time::sleep(POLL).await;
        }
    }

    /// Waits until it has printed `words`.
    pub(crate) async fn wait_for(&mut self, words: &str, patience: Duration) -> anyhow::Result<()> {
        let start = Instant::now();
        while !text(&self.stdout)?.contains(words) {
            if let Some(status) = self.process.try_wait()? {
                bail!("{} ended ({status}): {}", self.name, self.last_words()?);
            }
            ensure!(start.elapsed() < patience, "{} did not get ready: {}", self.name, self.last_words()?);
            tokio::time::sleep(POLL).await;
        }
        Ok(())
    }

    /// Ends it as `kill -9` does.
    pub(crate) fn kill(mut self) -> anyhow::Result<()> {
        Ok(self.process.kill()?)
    }

    fn last_words(&self) -> anyhow::Result<String> {
        let (said, complaint) = (text(&self.stdout)?, text(&self.stderr)?);
        let complaint = complaint.trim();
        Ok(if complaint.is_empty() { said.lines().last().unwrap_or_default() } else { complaint }.into())
    }
}

impl Drop for Child {
    fn drop(&mut self) {
        let (group, start) = (Pid::from_child(&self.process), Instant::now());
        let _ = kill_process_group(group, Signal::TERM);
        // Until it is reaped, the program itself counts as a member.
        while self.process.try_wait().is_ok() && test_kill_process_group(group).is_ok() {
            if start.elapsed() > GRACE {
                let _ = kill_process_group(group, Signal::KILL);
                break;
            }
            thread::sleep(POLL);
        }
        let _ = self.process.wait();
    }
}

/// It leaves the file's position alone, since the program shares that.
fn text(file: &File) -> anyhow::Result<String> {
    let mut bytes = vec![0; file.metadata()?.len() as usize];
    file.read_exact_at(&mut bytes, 0)?;
    Ok(String::from_utf8_lossy(&bytes).into_owned())
}
