//! Each example, run as a process.

use std::{
    cell::{Cell, RefCell},
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use futures_util::future::{join, join_all};
use loggos::{CallError, Client, Data, admin::Admin, testing::reserve_ports};
use loggos_examples::Transfer;
use tempfile::TempDir;
use tokio::time::sleep;

/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(120);

/// Three processes of one program. They end when this is dropped, or when the test's process does.
struct Trio {
    program: &'static str,
    last_args: &'static [&'static str],
    cluster: String,
    nodes: [Option<Child>; 3],
    folder: TempDir,
    _ports: Vec<TcpListener>,
}

impl Trio {
    fn start(program: &'static str, last_args: &'static [&'static str]) -> Self {
        let (folder, (port, ports)) = (tempfile::tempdir().unwrap(), reserve_ports(3 * 12).unwrap());
        loggos::generate_certs(folder.path(), &["n0", "n1", "n2"]).unwrap();
        let cluster = [0, 1, 2].map(|node| format!("n{node}=127.0.0.1:{}", port + 12 * node)).join(",");
        let mut trio = Self { program, last_args, cluster, nodes: Default::default(), folder, _ports: ports };
        (0..3).for_each(|node| trio.spawn(node));
        trio
    }

    fn spawn(&mut self, node: usize) {
        let (name, folder) = (format!("n{node}"), self.folder.path());
        let mut command = Command::new(self.program);
        command.args([&name, &self.cluster]).args([folder, &folder.join(&name)]).args(self.last_args);
        self.nodes[node] = Some(command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap());
    }

    /// The lines that its nodes print from now on, each with its node.
    fn listen(&mut self) -> mpsc::Receiver<(usize, String)> {
        let (sender, lines) = mpsc::channel();
        for (node, child) in self.nodes.iter_mut().flatten().enumerate() {
            let (sender, output) = (sender.clone(), BufReader::new(child.stdout.take().unwrap()));
            thread::spawn(move || {
                output.lines().map_while(Result::ok).try_for_each(|line| sender.send((node, line)))
            });
        }
        lines
    }

    fn tell(&mut self, node: usize, line: &str) {
        writeln!(self.nodes[node].as_mut().unwrap().stdin.as_mut().unwrap(), "{line}").unwrap();
    }

    async fn admin(&self) -> Admin {
        let admin = Admin::connect(self.cluster.parse().unwrap(), self.folder.path()).unwrap();
        let client = admin.client();
        until("a leader", async || {
            client.status().await.is_ok_and(|status| status.groups[0].leader.is_some())
        })
        .await;
        admin
    }

    fn kill(&mut self, node: usize) {
        let mut child = self.nodes[node].take().unwrap();
        assert_eq!(child.try_wait().unwrap(), None, "n{node} had ended by itself");
        child.kill().and_then(|()| child.wait()).unwrap();
    }
}

impl Drop for Trio {
    fn drop(&mut self) {
        self.nodes.iter_mut().flatten().for_each(|child| drop(child.kill().and_then(|()| child.wait())));
    }
}

async fn until(what: &str, holds: impl AsyncFn() -> bool) {
    let start = Instant::now();
    while !holds().await {
        assert!(start.elapsed() < EVENTUALLY, "gave up waiting for {what}");
        sleep(Duration::from_millis(10)).await;
    }
}

#[test]
fn the_bank_fits_in_a_hundred_lines_and_goes_on_from_its_files() {
    let (folder, (port, _ports)) = (tempfile::tempdir().unwrap(), reserve_ports(3).unwrap());
    for (ann, bob) in [(70, 30), (140, 60)] {
        let output = Command::new(env!("CARGO_BIN_EXE_bank"))
            .arg(folder.path())
            .arg(port.to_string())
            .output()
            .unwrap();
        let expected = format!(
            "deposit 100: Ok(())\ntransfer 30: Ok(())\ntransfer 1000: Err(TooPoor {{ has: {ann} }})\nann has {ann}\nbob has {bob}\n"
        );
        assert_eq!(String::from_utf8_lossy(&output.stdout), expected, "{output:?}");
    }
    assert!(include_str!("../src/bin/bank.rs").lines().count() <= 100);
}

#[tokio::test]
async fn the_ledger_survives_fifty_kills_with_exact_totals_and_a_blank_node_catches_up() {
    let mut trio = Trio::start(env!("CARGO_BIN_EXE_ledger"), &[]);
    let client =
        &Client::connect(trio.cluster.parse().unwrap(), trio.folder.path()).unwrap().with_timeout(EVENTUALLY);
    let (expected, made, is_done) = (RefCell::new([0; 100]), Cell::new(0), Cell::new(false));
    let write = async |_| {
        while !is_done.get() {
            let (from, to, amount) = (fastrand::usize(..100), fastrand::usize(..100), fastrand::i64(1..1000));
            match client
                .propose(0, Transfer { from: from as u64, to: to as u64, amount }.encode().unwrap())
                .await
            {
                Err(CallError::DidNotHappen(_)) => continue,
                outcome => assert_eq!(outcome.unwrap(), ""),
            }
            expected.borrow_mut()[from] -= amount;
            expected.borrow_mut()[to] += amount;
            made.set(made.get() + 1);
        }
    };
    let kill = async {
        for _ in 0..50 {
            let goal = made.get() + fastrand::u32(1..300);
            until("transfers", async || made.get() >= goal).await;
            // Commits come once a second, and a kill must fall on either side of one.
            sleep(Duration::from_millis(fastrand::u64(..500))).await;
            let victim = fastrand::usize(..3);
            let victims = if fastrand::u8(..5) == 0 { 0..=2 } else { victim..=victim };
            victims.clone().for_each(|node| trio.kill(node));
            victims.for_each(|node| trio.spawn(node));
        }
        is_done.set(true);
    };
    join(join_all((0..16).map(write)), kill).await;

    // More than the nodes would send from their logs, so that the blank one needs a snapshot.
    for _ in 0..150 {
        assert_eq!(client.propose(0, vec![0; (2 << 20) + 1]).await.unwrap(), "malformed");
    }
    let is_ready =
        async || client.status().await.is_ok_and(|status| status.nodes.iter().all(|node| node.is_ready));
    until("all nodes", is_ready).await;
    trio.kill(0);
    fs::remove_dir_all(trio.folder.path().join("n0")).unwrap();
    trio.spawn(0);
    until("the blank node", is_ready).await;
    assert!(trio.folder.path().join("n0/group-0.snapshot").exists());

    let expected = expected.into_inner().map(i64::to_le_bytes);
    for (account, balance) in (0u64..).zip(expected) {
        assert_eq!(client.read(0, account.to_le_bytes()).await.unwrap(), &balance[..]);
    }
    // Alone, and after one more kill, it can answer only from its own files.
    (0..3).for_each(|node| trio.kill(node));
    trio.spawn(0);
    for (account, balance) in (0u64..).zip(expected) {
        assert_eq!(client.read_stale(0, account.to_le_bytes()).await.unwrap(), &balance[..]);
    }
}

#[tokio::test]
async fn the_scheduler_fits_in_150_lines_outlives_its_leader_and_goes_on_from_a_backup() {
    assert!(include_str!("../src/bin/scheduler.rs").lines().count() <= 150);
    type Lines = mpsc::Receiver<(usize, String)>;
    // The node that runs a job, and its token.
    let run_of = |lines: &Lines, job: &str| loop {
        let (node, line) = lines.recv_timeout(EVENTUALLY).unwrap();
        assert!(!line.starts_with("failed") && !line.starts_with("running never"), "{line}");
        if let Some(token) = line.strip_prefix(&format!("running {job} under token ")) {
            break (node, token.parse::<u64>().unwrap());
        }
    };
    let jobs_with = |trio: &mut Trio, lines: &Lines, node, text: &str| loop {
        trio.tell(node, "");
        let (_, line) = lines.recv_timeout(EVENTUALLY).unwrap();
        if line.starts_with("jobs: ") && line.contains(text) {
            break line;
        }
    };

    let mut old = Trio::start(env!("CARGO_BIN_EXE_scheduler"), &[]);
    let (lines, mut admin) = (old.listen(), old.admin().await);
    old.tell(0, "never 1000000\nfirst 0.1");
    let (leader, first_token) = run_of(&lines, "first");
    let survivor = (leader + 1) % 3;
    jobs_with(&mut old, &lines, survivor, r#""first": Done"#);
    old.kill(leader);
    jobs_with(&mut old, &lines, survivor, "");
    old.tell(survivor, "second 0");
    let (_, second_token) = run_of(&lines, "second");
    let jobs = jobs_with(&mut old, &lines, survivor, r#""second": Done"#);
    let mut backup = Vec::new();
    admin.backup(&mut backup, |_, _| ()).await.unwrap();
    drop(old);

    let mut new = Trio::start(env!("CARGO_BIN_EXE_scheduler"), &[]);
    let lines = new.listen();
    new.admin().await.restore(std::io::Cursor::new(backup), |_, _| ()).await.unwrap();
    assert_eq!(jobs_with(&mut new, &lines, 0, ""), jobs);
    new.tell(0, "third 0");
    let (_, third_token) = run_of(&lines, "third");
    assert!(first_token < second_token && second_token < third_token);
}

/// The status, the `ETag` and the body.
fn http(address: &str, request: &str, if_match: Option<&str>, body: &str) -> (u16, String, String) {
    let (mut stream, mut response) = (TcpStream::connect(address).unwrap(), String::new());
    let condition = if_match.map(|tag| format!("If-Match: {tag}\r\n")).unwrap_or_default();
    write!(stream, "{request} HTTP/1.0\r\n{condition}Content-Length: {}\r\n\r\n{body}", body.len()).unwrap();
    stream.read_to_string(&mut response).unwrap();
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    let tag = head.lines().find_map(|line| line.strip_prefix("etag: ")).unwrap_or_default();
    (head[9..12].parse().unwrap(), tag.into(), body.into())
}

#[tokio::test]
async fn the_web_service_takes_any_key_on_any_node_and_outlives_one() {
    let mut trio = Trio::start(env!("CARGO_BIN_EXE_web"), &["127.0.0.1:0"]);
    let address =
        |node: &mut Option<Child>| BufReader::new(node.as_mut()?.stdout.take()?).lines().next()?.ok();
    let [a, b, c] = trio.nodes.each_mut().map(|node| address(node).unwrap());
    until("the founding", async || http(&a, "GET /keys/x/y", None, "").0 == 404).await;
    let (status, first, _) = http(&a, "PUT /keys/x/y", None, "one");
    assert_eq!((status, http(&b, "GET /keys/x/y", None, "")), (200, (200, first.clone(), "one".into())));

    trio.kill(0);
    until("the failover", async || http(&b, "GET /keys/x/y", None, "").0 == 200).await;
    assert_eq!(http(&b, "PUT /keys/x/y", Some(&first), "two").0, 200);
    assert_eq!(http(&c, "PUT /keys/x/y", Some(&first), "three").0, 412);
    assert_eq!(http(&c, "GET /keys/x/y", None, "").2, "two");
    assert_eq!([0, 1].map(|_| http(&c, "DELETE /keys/x/y", None, "").0), [204, 404]);
    assert_eq!(http(&c, &format!("GET /keys/{}", "k".repeat(5000)), None, "").0, 400);
}

#[test]
fn the_ledgers_fingerprint_does_not_show_when_it_last_committed() {
    use loggos::{Durable, StateMachine};
    let fingerprints = [0, 1, 2, 3].map(|committed| {
        let folder = tempfile::tempdir().unwrap();
        let mut ledger = loggos_examples::Ledger::open(folder.path()).unwrap();
        for (index, (from, to)) in [(2, 5), (1, 5), (3, 9)].into_iter().enumerate() {
            let transfer = Transfer { from, to, amount: 7 }.encode().unwrap();
            ledger.apply(&loggos::Context::default(), &transfer, &mut Vec::new());
            (index == committed).then(|| ledger.commit(b"").unwrap());
        }
        let mut bytes = Vec::new();
        ledger.fingerprint().read_to_end(&mut bytes).unwrap();
        bytes
    });
    assert!(fingerprints.iter().all(|it| *it == fingerprints[0] && it.len() == 5 * 16));
}
