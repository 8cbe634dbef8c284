//! The examples of each release, built against this checkout, and run on the data that the release wrote with
//! them.

use std::{
    fs::File,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    process::{Child, Command, Stdio},
    time::{Duration, Instant},
};

use loggos::{Data, admin::Admin, block_on, testing::reserve_ports};
use loggos_client::Client;
use loggos_compat::Transfer;
use tempfile::TempDir;

/// Only a hang takes this long, however busy the machine is.
const EVENTUALLY: Duration = Duration::from_secs(60);

/// A release's data in a scratch folder, and the first of some ports on loopback that are reserved.
fn setting(release: u32) -> (TempDir, u16, Vec<TcpListener>) {
    let (folder, (port, reserved)) = (tempfile::tempdir().unwrap(), reserve_ports(12).unwrap());
    let mut tar = Command::new("tar");
    tar.args(["--no-same-owner", "-xzf", &format!("release-{release}/data.tar.gz"), "-C"]).arg(folder.path());
    assert!(tar.status().unwrap().success());
    loggos::generate_certs(folder.path().join("certs"), &["n1"]).unwrap();
    (folder, port, reserved)
}

/// The only node of a cluster. It ends when its standard input closes.
fn start(program: &str, folder: &TempDir, port: u16, rest: &[&str]) -> Child {
    let mut command = Command::new(program);
    command.current_dir(folder).args(["n1", &format!("n1=127.0.0.1:{port}"), "certs"]).args(rest);
    command.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap()
}

#[test]
fn the_bank_goes_on_from_its_balances() {
    let (folder, port, _reserved) = setting(1);
    let output = Command::new(env!("CARGO_BIN_EXE_bank-1"))
        .arg(folder.path().join("bank"))
        .arg(port.to_string())
        .output()
        .unwrap();
    assert!(String::from_utf8_lossy(&output.stdout).ends_with("ann has 140\nbob has 60\n"), "{output:?}");
}

#[test]
fn the_ledger_goes_on_from_its_checkpoint_and_its_log() {
    let (folder, port, _reserved) = setting(1);
    let mut node = start(env!("CARGO_BIN_EXE_ledger-1"), &folder, port, &["ledger"]);
    let client =
        Client::connect(format!("n1=127.0.0.1:{port}").parse().unwrap(), folder.path().join("certs"));
    let client = client.unwrap().with_timeout(EVENTUALLY);
    block_on(client.propose(0, Transfer { from: 1, to: 2, amount: 100 }.encode().unwrap())).unwrap();
    assert_eq!(block_on(client.read(0, 2u64.to_le_bytes())).unwrap(), 142i64.to_le_bytes()[..]);
    assert!(node.wait().unwrap().success());
}

#[test]
fn the_web_service_serves_what_it_is_given() {
    let (folder, port, _reserved) = setting(1);
    let mut node = start(env!("CARGO_BIN_EXE_web-1"), &folder, port, &["web", "127.0.0.1:0"]);
    let address = BufReader::new(node.stdout.take().unwrap()).lines().next().unwrap().unwrap();
    let http = |request: &str| {
        let (mut stream, mut response) = (TcpStream::connect(&address).unwrap(), String::new());
        stream.write_all(request.as_bytes()).and_then(|()| stream.read_to_string(&mut response)).unwrap();
        response
    };
    let start = Instant::now();
    while !http("PUT /keys/greeting HTTP/1.0\r\nContent-Length: 5\r\n\r\nhello").starts_with("HTTP/1.0 200") {
        assert!(start.elapsed() < EVENTUALLY);
    }
    assert!(http("GET /keys/greeting HTTP/1.0\r\n\r\n").ends_with("\r\n\r\nhello"));
    assert!(node.wait().unwrap().success());
}

/// The directory has `first` in a snapshot and `never` in its log. The backup has both.
#[tokio::test]
async fn the_scheduler_goes_on_from_its_directory_and_from_its_backup() {
    for dir in ["scheduler", "blank"] {
        let (folder, port, _reserved) = setting(2);
        let mut node = start(env!("CARGO_BIN_EXE_scheduler-2"), &folder, port, &[dir]);
        let (mut console, mut lines) =
            (node.stdin.take().unwrap(), BufReader::new(node.stdout.take().unwrap()).lines());
        let mut jobs = || loop {
            writeln!(console).unwrap();
            if let Some(jobs) = lines.next().unwrap().unwrap().strip_prefix("jobs: ") {
                break jobs.to_owned();
            }
        };
        if dir == "blank" {
            assert_eq!(jobs(), "{}");
            let admin =
                Admin::connect(format!("n1=127.0.0.1:{port}").parse().unwrap(), folder.path().join("certs"));
            let backup = File::open(folder.path().join("scheduler.backup")).unwrap();
            admin.unwrap().restore(backup, |_, _| ()).await.unwrap();
        }
        assert!(jobs().starts_with(r#"{"first": Done, "never": Waiting("#), "{dir}");
        drop(console);
        assert!(node.wait().unwrap().success());
    }
}
