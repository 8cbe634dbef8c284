//! `loggos scan` and `loggos watch`.

use std::{
    io::{BufRead, BufReader, Read},
    process::Child,
};

use rustix::process::{Pid, Signal, kill_process};

use crate::*;

/// A watch that is killed when the test ends, however it does.
struct Watcher(Child);

impl Watcher {
    fn start(cluster: &Fixture, args: &[&str]) -> Self {
        let mut command = cluster.loggos(&[&["watch", "w/", "--timeout=60s"], args].concat());
        let mut watcher = Self(command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap());
        let mut greeting = [0; 10];
        watcher.0.stderr.as_mut().unwrap().read_exact(&mut greeting).unwrap();
        assert_eq!(&greeting, b"Watching.\n");
        watcher
    }

    /// Waits for `count` lines, and interrupts it. Returns all that it printed, and its cursor.
    fn finish(mut self, count: usize) -> (Vec<String>, String) {
        let mut output = BufReader::new(self.0.stdout.take().unwrap()).lines().map(Result::unwrap);
        let mut lines = Vec::from_iter(output.by_ref().take(count));
        kill_process(Pid::from_child(&self.0), Signal::INT).unwrap();
        lines.extend(output);
        let said = std::io::read_to_string(self.0.stderr.take().unwrap()).unwrap();
        (lines, said.split_whitespace().last().unwrap().into())
    }
}

impl Drop for Watcher {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[tokio::test]
async fn scan_prints_one_line_for_each_key_in_order() {
    let cluster = Fixture::started(1, &[]).await;
    let kv = cluster.kv();
    for (key, value) in
        [(&b"p/b"[..], "λ\n\\".as_bytes()), (b"p/a\t\xff", b"\x1b[2J"), (b"p/c", b""), (b"q", b"")]
    {
        kv.put(key, value).await.unwrap();
    }
    let scan = |args: &[&str]| String::from_utf8(cluster.loggos(args).output().unwrap().stdout).unwrap();
    assert_eq!(scan(&["scan", "p/"]), "p/a\\t\\xff\t\\x1b[2J\np/b\tλ\\n\\\\\np/c\t\n");
    assert_eq!((scan(&["scan"]).lines().count(), scan(&["scan", "--limit=2"]).lines().count()), (4, 2));
}

#[tokio::test]
async fn watch_misses_and_repeats_nothing_across_changes_of_leader_and_goes_on_from_its_cursor() {
    let mut cluster = Fixture::started(3, &[]).await;
    let (kv, watcher) = (cluster.kv(), Watcher::start(&cluster, &[]));
    for count in 0..600 {
        if count % 200 == 100 {
            cluster.start_all().await.unwrap();
            cluster.kill(count / 200);
        }
        persist(|| kv.increment(format!("w/{}", count % 20), 1)).await;
    }
    let (lines, cursor) = watcher.finish(600);
    for key in 0..20 {
        let own = lines.iter().filter_map(|line| line.strip_prefix(&format!("put\tw/{key}\t")));
        assert!(own.eq((1..=30).map(|count| count.to_string())), "{lines:?}");
    }
    persist(|| kv.delete("w/7")).await;
    assert_eq!(Watcher::start(&cluster, &["--from", &cursor]).finish(1).0, ["del\tw/7"]);
    assert_fails(&mut cluster.loggos(&["watch", "--from=nonsense"]), 2, &["expected the cursor of a watch"]);
}
