//! Short runs of the real program. They check what it does, never how fast.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    path::Path,
    process::{Command, Stdio},
    sync::mpsc,
    thread,
    time::{Duration, Instant},
};

use hdrhistogram::serialization::interval_log::{IntervalLogIterator, LogEntry};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

fn loadgen(scratch: &Path, flags: &str) -> Command {
    let mut command = Command::new(env!("CARGO_BIN_EXE_loadgen"));
    command.args(flags.split(' ')).arg("--dir").arg(scratch);
    command
}

/// How many processes have `scratch` on their command line.
fn processes(scratch: &Path) -> usize {
    let lines = fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| fs::read_to_string(entry.ok()?.path().join("cmdline")).ok());
    lines.filter(|line| line.contains(scratch.to_str().unwrap())).count()
}

fn eventually(holds: impl Fn() -> bool) -> bool {
    let start = Instant::now();
    while !holds() && start.elapsed() < Duration::from_secs(60) {
        thread::sleep(Duration::from_millis(20));
    }
    holds()
}

/// Runs to the end, which must be a success that leaves nothing behind.
fn run(flags: &str) -> String {
    let scratch = tempfile::tempdir().unwrap();
    let output = loadgen(scratch.path(), flags).output().unwrap();
    assert!(output.status.success(), "{flags}: {}", String::from_utf8_lossy(&output.stderr));
    assert_eq!((processes(scratch.path()), fs::read_dir(scratch.path()).unwrap().count()), (0, 0));
    String::from_utf8(output.stdout).unwrap()
}

fn report(flags: &str) -> Value {
    serde_json::from_str(&run(&format!("--json {flags}"))).unwrap()
}

#[test]
fn each_setting_runs_without_errors_and_is_reported() {
    for (flags, field, value) in [
        ("--fast-path=off", "fast_path", Value::from(false)),
        ("--workload=get --reads=quorum", "reads", "quorum".into()),
        ("--nodes=1 --max-batch=1", "nodes", 1.into()),
        ("--nodes=5 --mode=winter", "mode", "winter".into()),
        ("--workload=mset", "workload", "mset".into()),
        ("--workload=mset --target=resp", "workload", "mset".into()),
        ("--workload=get --threads=3", "clients", 3.into()),
        ("--shards=2", "shards", 2.into()),
        ("--io=portable --workload=f", "io", "portable".into()),
        ("--target=resp --workload=a", "distribution", "zipfian".into()),
    ] {
        let report = report(&format!("--duration=1s --warm-up=0s --in-flight=32 --keys=500 {flags}"));
        assert_eq!((&report[field], &report["errors"]), (&value, &0.into()), "{report}");
        let figures = ["p50_us", "p99_us", "p999_us", "max_us"].map(|name| report[name].as_u64().unwrap());
        assert!(report["ops_per_sec"].is_u64() && figures.is_sorted(), "{report}");
    }
}

#[test]
fn a_result_states_its_conditions_and_its_costs() {
    let report = report("--duration=2500ms --warm-up=200ms --in-flight=32");
    for (field, value) in [("sync", true.into()), ("tls", true.into()), ("key_size", Value::from(16))] {
        assert_eq!(report[field], value, "{report}");
    }
    assert!(report["mtu"].as_u64() >= report["datagram_bytes"].as_u64(), "{report}");
    assert!(report["datagram_bytes"].as_u64() >= Some(1200) && report["hardware"].is_string(), "{report}");
    let timeline = report["timeline"].as_array().unwrap();
    assert_eq!(Vec::from_iter(timeline.iter().map(|second| &second["until_s"])), [1.0, 2.0, 2.5]);
    let costs = report["node_costs"].as_array().unwrap();
    assert_eq!(costs.len(), 3);
    for figure in ["cpu_us_per_op", "peak_memory_bytes", "disk_bytes_per_op", "sent_bytes_per_op"] {
        assert!(costs.iter().all(|node| node[figure].as_f64() > Some(0.0)), "{figure}: {report}");
    }
}

/// No machine keeps up with this rate one call at a time, so calls start ever later than they were due.
#[test]
fn an_open_loop_counts_the_wait_and_what_it_never_sent() {
    let report = report("--rate=10000000 --max-in-flight=1 --duration=2s --warm-up=0s --nodes=1");
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert!(figure("max_us") > 1_800_000, "{report}");
    // The last call may have been answered after the end.
    assert!((19_999_999..=20_000_000).contains(&(figure("ops") + figure("unsent"))), "{report}");
}

#[test]
fn each_client_has_links_of_its_own_and_idle_ones_keep_theirs() {
    let flags = "--clients=20 --idle-clients=30 --threads=2 --in-flight=50";
    let report = report(&format!("{flags} --nodes=1 --shards=1 --duration=1s --warm-up=0s"));
    let settings = ["clients", "idle_clients", "threads", "in_flight", "errors"].map(|name| &report[name]);
    assert_eq!(settings, [20, 30, 2, 50, 0], "{report}");
    // The node has a client of its own, and so had the check that it is ready.
    assert!((50..60).contains(&report["client_links"].as_u64().unwrap()), "{report}");
}

/// Answers one connection as a Redis server without keys would, and returns its commands. Each takes it `time`.
fn serve_redis(mut stream: TcpStream, time: Duration) -> Vec<Vec<Vec<u8>>> {
    fn length(reader: &mut impl BufRead) -> Option<usize> {
        reader.lines().next()?.ok()?[1..].parse().ok()
    }
    let (mut reader, mut commands) = (BufReader::new(stream.try_clone().unwrap()), Vec::new());
    stream.set_nodelay(true).unwrap();
    while let Some(words) = length(&mut reader) {
        let command = Vec::from_iter((0..words).map(|_| {
            let mut word = vec![0; length(&mut reader).unwrap() + 2];
            reader.read_exact(&mut word).unwrap();
            word[..word.len() - 2].to_vec()
        }));
        thread::sleep(time);
        stream.write_all(if command[0] == b"GET" { b"$-1\r\n" } else { b"+OK\r\n" }).unwrap();
        commands.push(command);
    }
    commands
}

#[test]
fn a_server_sees_every_busy_client_at_work_and_one_command_for_each_mset() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let (address, (accepted, connections)) = (listener.local_addr().unwrap(), mpsc::channel());
    thread::spawn(move || {
        for stream in listener.incoming() {
            accepted.send(thread::spawn(|| serve_redis(stream.unwrap(), Duration::ZERO))).unwrap();
        }
    });
    let flags = format!(
        "--json --target=resp --cluster=mock={address} --workload=mset --clients=4 --idle-clients=3 --threads=2 \
         --rate=200 --duration=2s --warm-up=0s"
    );
    let output = Command::new(env!("CARGO_BIN_EXE_loadgen")).args(flags.split(' ')).output().unwrap();
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();

    // A client has two connections.
    let connections = Vec::from_iter(connections.iter().take(14).map(|served| served.join().unwrap()));
    let (gets, msets): (Vec<_>, Vec<_>) = connections.iter().flatten().partition(|words| words[0] == b"GET");
    let busy = connections.iter().filter(|commands| commands.iter().any(|words| words[0] == b"MSET"));
    assert_eq!((gets.len(), busy.count()), (7, 8));
    assert!(msets.iter().all(|words| words[0] == b"MSET" && words.len() == 21 && words[20].len() == 128));
    assert!(msets.iter().any(|words| words[1] != words[3]));
    let figure = |name: &str| report[name].as_u64().unwrap() as usize;
    assert!(msets.len() + figure("unsent") == 400 && figure("ops") <= msets.len(), "{report}");
}

#[test]
fn the_log_and_the_timeline_have_all_threads_in_each_second() {
    let log = tempfile::NamedTempFile::new().unwrap();
    let flags =
        format!("--threads=3 --in-flight=6 --duration=2s --nodes=1 --hdr-log={}", log.path().display());
    let (report, log) = (report(&flags), fs::read(log).unwrap());
    let starts = Vec::from_iter(IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(second) => Some(second.start_timestamp().as_secs_f64()),
        _ => None,
    }));
    // The third has the calls that were under way at the end.
    assert_eq!(Vec::from_iter(starts.iter().map(|start| (start - starts[0]).round())), [0.0, 1.0, 2.0]);
    let timeline = report["timeline"].as_array().unwrap();
    assert_eq!(Vec::from_iter(timeline.iter().map(|second| &second["until_s"])), [1.0, 2.0]);
}

/// To a process, being stopped is the same as a machine that stands still.
#[test]
fn a_pause_of_the_machine_is_reported() {
    let (scratch, log) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let flags =
        format!("--json --rate=100 --duration=4s --warm-up=0s --nodes=1 --hdr-log={}", log.path().display());
    let child = loadgen(scratch.path(), &flags).stdout(Stdio::piped()).spawn().unwrap();
    let is_measuring = eventually(|| fs::metadata(log.path()).unwrap().len() > 0);
    kill_process(Pid::from_child(&child), Signal::STOP).unwrap();
    thread::sleep(Duration::from_millis(600));
    kill_process(Pid::from_child(&child), Signal::CONT).unwrap();
    let report: Value = serde_json::from_slice(&child.wait_with_output().unwrap().stdout).unwrap();
    assert!(is_measuring && report["machine_pause_ms"].as_f64() > Some(200.0), "{report}");
}

#[test]
fn the_limit_on_open_files_is_raised_or_else_named() {
    let scratch = tempfile::tempdir().unwrap();
    let under = |limit: &str| {
        let flags = "--idle-clients=150 --in-flight=1 --duration=100ms --warm-up=0s --nodes=1 --shards=1";
        let loadgen = loadgen(scratch.path(), flags);
        let mut shell = Command::new("sh");
        shell.args(["-c", &format!("ulimit {limit} && exec \"$0\" \"$@\"")]);
        let output = shell.arg(loadgen.get_program()).args(loadgen.get_args()).output().unwrap();
        (output.status.success(), String::from_utf8(output.stderr).unwrap())
    };
    let (has_run, complaint) = under("-Sn 128");
    assert!(has_run, "{complaint}");
    let (has_run, complaint) = under("-n 128");
    assert!(!has_run && complaint.contains("open files, and the hard limit is 128"), "{complaint}");
}

#[test]
fn the_page_stands_alone_and_the_log_has_each_second() {
    let out = tempfile::tempdir().unwrap();
    let [page, log] = ["page.html", "latencies.hlog"].map(|name| out.path().join(name));
    let files = format!("--report={} --hdr-log={}", page.display(), log.display());
    let table = run(&format!("--rate=200 --duration=2s --warm-up=0s --nodes=1 --timeline {files}"));
    assert!(table.contains("due, never sent") && table.contains(" 2 s "), "{table}");

    let page = fs::read_to_string(page).unwrap();
    assert!(page.matches("<svg").count() == 3 && page.contains("200 due a second"), "{page}");
    for text in [&table, &page] {
        assert!(text.contains("machine paused") && text.contains("idle clients 0, threads"), "{text}");
        assert!(text.contains("stops, loses nothing"), "{text}");
    }
    assert!(["src=", "href=", "url(", "<script"].iter().all(|loads| !page.contains(loads)), "{page}");
    let log = fs::read(log).unwrap();
    let tags = IntervalLogIterator::new(&log).filter_map(|entry| match entry.unwrap() {
        LogEntry::Interval(second) => Some(second.tag().unwrap().as_str().to_owned()),
        _ => None,
    });
    assert_eq!(Vec::from_iter(tags)[..2], ["forced-log"; 2]);
}

#[test]
#[ignore = "needs etcd: scripts/with-etcd cargo test --workspace --test runs -- --ignored"]
fn etcd_takes_the_same_load() {
    // Among 100 keys, ten that are drawn often have one twice.
    for flags in
        ["--workload=f", "--etcd-batch=8", "--etcd-batch=8 --workload=get", "--workload=mset --clients=4"]
    {
        let report = report(&format!("--target=etcd --duration=2s --in-flight=32 --keys=100 {flags}"));
        assert_eq!((&report["mode"], &report["errors"]), (&"etcd".into(), &0.into()), "{report}");
        assert!(report["ops"].as_u64() > Some(0) && report["version"].as_str() >= Some("3.5"), "{report}");
    }
}

#[test]
fn the_modes_stand_side_by_side() {
    let table = run("--mode=forced-log,winter,summer --duration=500ms --in-flight=32");
    let has_row =
        |cells: [&str; 3]| table.lines().any(|line| line.split_whitespace().rev().take(3).eq(cells));
    assert!(has_row(["summer", "winter", "forced-log"]) && has_row(["0"; 3]), "{table}");
    let power_cut = table.lines().find_map(|line| line.trim().strip_prefix("if all lose power")).unwrap();
    let cells = power_cut.split("  ").map(str::trim).filter(|cell| !cell.is_empty());
    assert!(cells.eq(["loses nothing", "ALL DATA IS LOST", "loses nothing"]), "{table}");
}

#[test]
fn a_history_under_faults_is_checked_and_the_faults_are_reported() {
    for store in ["memory", "disk"] {
        let load = "--duration=12s --in-flight=32 --clients=4 --threads=2";
        let report = report(&format!("--check --faults=partition,pause,kill --store={store} {load}"));
        assert!(report["faults"]["partition"].as_u64() >= Some(1), "{report}");
        assert!(report["linearizable_ops"].as_u64() > Some(1000) && report["store"] == store, "{report}");
    }
}

#[test]
fn a_write_takes_a_round_trip_of_the_network_in_each_mode() {
    let lines = run(
        "--json --net=mtu=1500,rtt=20ms --mode=forced-log,winter --duration=1s --warm-up=500ms --in-flight=8",
    );
    for report in lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert!(
            report["net"] == "rtt=20ms,mtu=1500" && report["p50_us"].as_u64() >= Some(20_000),
            "{report}"
        );
        assert!(report["datagram_bytes"].as_u64() <= Some(1472), "{report}");
        let (all, nodes) = (&report["net_traffic"], report["net_traffic_by_node"].as_array().unwrap());
        let passed = Vec::from_iter(nodes.iter().map(|node| node["passed_bytes"].as_u64().unwrap()));
        assert!(passed.len() == 3 && !passed.contains(&0), "{report}");
        assert_eq!(all["passed_bytes"], passed.iter().sum::<u64>(), "{report}");
        for cause in ["loss", "queue", "cut", "relay"] {
            assert_eq!(all[format!("dropped_by_{cause}")], 0, "{report}");
        }
    }
    assert_eq!(lines.lines().count(), 2);
}

#[test]
fn a_history_on_a_lossy_network_is_checked_and_the_losses_are_counted() {
    let report = report("--check --net=rtt=2ms,jitter=1ms,loss=1%,rate=100Mbit --duration=3s --in-flight=16");
    assert!(report["net_traffic"]["dropped_by_loss"].as_u64() > Some(0), "{report}");
    assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
}

#[test]
fn faults_strike_through_a_slow_network_and_restarted_nodes_rejoin() {
    let report =
        report("--check --net=rtt=4ms --faults=partition,kill --duration=12s --warm-up=0s --in-flight=16");
    assert!(report["faults"]["kill"].as_u64() >= Some(1), "{report}");
    assert!(report["net_traffic"]["dropped_by_cut"].as_u64() > Some(0), "{report}");
    assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
}

#[test]
fn the_table_and_the_page_name_the_network() {
    let page = tempfile::NamedTempFile::new().unwrap();
    let flags = "--net=rtt=200us --duration=200ms --warm-up=0s --in-flight=1";
    let table = run(&format!("{flags} --report={}", page.path().display()));
    for text in [table, fs::read_to_string(page).unwrap()] {
        assert!(text.contains("network rtt=0.2ms") && text.contains("datagrams dropped"), "{text}");
        assert!(!text.contains("did not happen"), "{text}");
    }
}

/// The store is soon full, and then refuses each write.
#[test]
fn refused_calls_are_counted_by_kind_and_timed() {
    let scratch = tempfile::tempdir().unwrap();
    let fail = |format: &str| {
        let flags =
            "--nodes=1 --groups=1 --quota=100000 --value-size=10000 --rate=200 --duration=1s --warm-up=0s";
        let output = loadgen(scratch.path(), &format!("{flags} {format}")).output().unwrap();
        assert_eq!(output.status.code(), Some(1), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    };
    let report: Value = serde_json::from_str(&fail("--json")).unwrap();
    let figure = |name: &str| report[name].as_u64().unwrap();
    assert_eq!((figure("did_not_happen"), figure("outcome_unknown")), (figure("errors"), 0), "{report}");
    assert_eq!(report["error_kinds"], serde_json::json!({ "over_quota": figure("errors") }), "{report}");
    assert!(["refused_p50_us", "refused_p99_us", "max_us"].map(figure).is_sorted(), "{report}");
    let table = fail("--timeline");
    assert!(
        ["did not happen", "outcome unknown", "refused, p99"].iter().all(|row| table.contains(row)),
        "{table}"
    );
}

/// The server takes ten times as long for a write as the load allows it.
#[test]
fn an_open_loop_starts_every_call_under_overload_unless_it_is_capped() {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    thread::spawn(move || {
        for stream in listener.incoming() {
            thread::spawn(|| serve_redis(stream.unwrap(), Duration::from_millis(20)));
        }
    });
    let overload = |cap: u32| {
        let flags = format!(
            "--json --target=resp --cluster=mock={address} --rate=1000 --max-in-flight={cap} --duration=300ms \
             --warm-up=0s"
        );
        let output = Command::new(env!("CARGO_BIN_EXE_loadgen")).args(flags.split(' ')).output().unwrap();
        let report: Value = serde_json::from_slice(&output.stdout).unwrap();
        let [ops, unsent] = ["ops", "unsent"].map(|name| report[name].as_u64().unwrap());
        let started = report["timeline"][0]["started"].as_u64().unwrap();
        assert!(ops <= started && started + unsent <= 300, "{report}");
        (unsent, String::from_utf8_lossy(&output.stderr).contains("never started"))
    };
    assert_eq!(overload(10_000), (0, false));
    assert!(matches!(overload(10), (200.., true)));
}

#[test]
fn nodes_that_lose_their_memory_in_turn_lose_no_write() {
    let lines = run(
        "--json --check --mode=winter,forced-log --nodes=4 --replicas=3 --faults=wipe,term,roll --duration=6s --in-flight=32",
    );
    for report in lines.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert!(report["faults"]["wipe"].as_u64() >= Some(1) && report["replicas"] == 3, "{report}");
        assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
    }
    assert_eq!(lines.lines().count(), 2);
}

#[test]
fn summer_goes_on_with_one_node_and_two_disks_and_loses_no_write() {
    let report = report("--check --mode=summer --faults=strand,replace --duration=8s --in-flight=32");
    assert!(report["faults"]["strand"].as_u64() >= Some(1), "{report}");
    assert!(report["linearizable_ops"].as_u64() > Some(1000), "{report}");
}

#[test]
fn ctrl_c_leaves_no_process_or_file_and_kill_leaves_no_process() {
    for signal in [Signal::INT, Signal::KILL] {
        let scratch = tempfile::tempdir().unwrap();
        let mut child =
            loadgen(scratch.path(), "--duration=2m --in-flight=8").stderr(Stdio::null()).spawn().unwrap();
        let has_started = eventually(|| processes(scratch.path()) == 4);
        kill_process(Pid::from_child(&child), signal).unwrap();
        assert!(!child.wait().unwrap().success() && has_started);
        assert!(eventually(|| processes(scratch.path()) == 0));
        assert!(signal == Signal::KILL || fs::read_dir(scratch.path()).unwrap().count() == 0);
    }
}

#[test]
fn wrong_flags_are_named() {
    let scratch = tempfile::tempdir().unwrap();
    for (flags, complaint) in [
        ("--in-flight=0", "--in-flight"),
        ("--duration=0s", "more than zero"),
        ("--value-size=2000000", "--value-size"),
        ("--groups=0", "groups must be from 1"),
        ("--mode=winter --nodes=1 --faults=kill", "at least 3 nodes"),
        ("--faults=strand", "need --mode summer"),
        ("--rate=10 --in-flight=4", "cannot be used with"),
        ("--max-in-flight=4", "--rate"),
        ("--target=etcd --pipeline=2", "mean nothing to etcd"),
        ("--target=resp --check", "need --target loggos"),
        ("--etcd-batch=8", "needs --target etcd"),
        ("--target=etcd --etcd-batch=8 --workload=mset", "--workload put or get"),
        ("--clients=5 --in-flight=4", "no more than --in-flight"),
        ("--threads=5 --rate=10 --max-in-flight=4", "no more than --in-flight"),
        ("--target=etcd --etcd-batch=8 --in-flight=16 --clients=3", "no more than --in-flight"),
        ("--threads=0", "--threads"),
        ("--net=rtt=-5ms", "rtt must be a time"),
        ("--net=loss=NaN%", "loss must be from 0% to 100%"),
        ("--net=mtu=1200", "the least that QUIC can use"),
        ("--net=rtt=1ms,rtt=2ms", "rtt is given twice"),
        ("--net=speed=1Mbit", "unknown key"),
        ("--net=rtt=1ms --target=etcd", "not with --cluster or --target etcd"),
        ("--net=rtt=1ms --nodes=1", "needs at least 2"),
    ] {
        let output = loadgen(scratch.path(), flags).output().unwrap();
        assert_eq!(output.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&output.stderr).contains(complaint), "{flags}");
    }
    let flags = ["loadgen", "--net=rtt=1ms", "--cluster=n1=127.0.0.1:7100", "--certs=certs"];
    let complaint = loadgen::Flags::parse_checked(flags).err().unwrap().to_string();
    assert!(complaint.contains("not with --cluster"), "{complaint}");
}
