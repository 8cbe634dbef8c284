//! Lua scripts, where they cannot be compared with Redis: contention, limits and faults.

use std::{collections::BTreeSet, fs};

use futures_util::future::join_all;
use rustix::process::{Pid, Signal, kill_process};

use crate::{
    Fixture, eventually,
    redis::{array, connect, open},
};

fn eval(script: &str, keys: &[&str]) -> String {
    array(&[&["EVAL", script, &keys.len().to_string()], keys].concat())
}

/// The processes that a node has started.
fn interpreters(fixture: &Fixture, node: usize) -> Vec<i32> {
    let parent = fixture.pid(node).unwrap().to_string();
    let all =
        fs::read_dir("/proc").unwrap().flatten().filter_map(|entry| entry.file_name().to_str()?.parse().ok());
    all.filter(|&pid| status(pid).get(1) == Some(&parent)).collect()
}

/// The fields that follow a process's name: its state, its parent and so on.
fn status(pid: i32) -> Vec<String> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat")).unwrap_or_default();
    stat.rsplit(')').next().unwrap_or_default().split_whitespace().map(String::from).collect()
}

fn is_running(pid: i32) -> bool {
    status(pid).first().is_some_and(|state| state != "Z")
}

#[tokio::test]
async fn contended_scripts_all_finish_whichever_keys_they_turn_out_to_need() {
    let fixture = open(3, &[]).await;
    let scripts = [
        eval("return redis.call('incr', KEYS[1])", &["last"]),
        // It needs another key each time that it has lost.
        eval(
            "local id = redis.call('incr', 'last') redis.call('set', 'job:' .. id, 1, 'EX', 900) return id",
            &[],
        ),
        // It is slower than all its rivals.
        eval(
            "local id = redis.call('get', KEYS[1]) + 1 for _ = 1, 5e6 do end return redis.call('set', KEYS[1], id) and id",
            &["last"],
        ),
        // No condition can vouch for what it reads.
        eval("redis.call('dbsize') return redis.call('incr', 'last')", &[]),
        "INCR last\r\n".into(),
    ];
    let mut first = connect(&fixture, 0).await;
    first.expect("SET last 0\r\n", &["+OK"]).await;
    let client = async |index: usize| {
        let (mut redis, mut ids) = (connect(&fixture, index % 3).await, Vec::new());
        while ids.len() < 20 {
            match redis.ask(&scripts[index % scripts.len()]).await {
                // A machine that stands still for seconds can cost any command its time.
                reply if reply.starts_with("-TRYAGAIN") => {}
                reply => ids.push(reply[1..].parse::<u32>().unwrap_or_else(|_| panic!("{reply}"))),
            }
        }
        ids
    };
    let ids = tokio::time::timeout(crate::EVENTUALLY, join_all((0..10).map(client))).await.unwrap();
    assert_eq!(BTreeSet::from_iter(ids.concat()), BTreeSet::from_iter(1..=200));
    first.expect("GET last\r\nDBSIZE\r\n", &["200", ":41"]).await;
    for id in ids[1].iter().chain(&ids[6]) {
        let left = first.ask(&format!("TTL job:{id}\r\n")).await;
        assert!((600..=901).contains(&left[1..].parse().unwrap()), "{left}");
    }
}

#[tokio::test]
async fn a_script_beyond_its_limits_gets_an_error_and_changes_nothing() {
    let fixture = open(1, &[]).await;
    let mut redis = connect(&fixture, 0).await;
    let (time, memory) = ("the script has run for more than", "the script needs more than");
    let failures: [(_, &[_]); _] = [
        ("while true do end", &[time]),
        ("while true do pcall(function() while true do end end) end", &[time]),
        ("while true do redis.call('ping') end", &[time]),
        ("return string.rep('a', 1e5):find('.-.-.-.-.-b')", &[time]),
        // On a slow machine, each of these may meet the limit on time first.
        ("local s = 'x' while true do s = s .. s end", &[memory, time]),
        ("return string.rep('x', 5e6)", &["the script returns more than", time]),
        (
            "for n = 1, 1e9 do redis.call('set', n, string.rep('x', 1e5)) end",
            &["more than 3000000 bytes", time],
        ),
        ("return string.rep('a', 1e6):find(string.rep('a?', 1e6))", &["has crashed", time]),
    ];
    for (script, reasons) in failures {
        let reply = redis.ask(&eval(&format!("redis.call('set', KEYS[1], 1) {script}"), &["k"])).await;
        assert!(
            reply.starts_with("-ERR") && reasons.iter().any(|it| reply.contains(it)),
            "{script}: {reply}"
        );
        redis.expect("DBSIZE\r\n", &[":0"]).await;
    }
    let transaction = format!("MULTI\r\nSET k 1\r\n{}EXEC\r\nDBSIZE\r\n", eval("while true do end", &[]));
    redis.expect(&transaction, &["+OK", "+QUEUED", "+QUEUED", "-ERR did not happen", ":0"]).await;
    for name in ["os", "io", "debug", "package", "require", "dofile", "loadfile", "load"] {
        let refusal =
            format!("-ERR user_script:1: Script attempted to access nonexistent global variable '{name}'");
        redis.expect(&eval(&format!("return {name}"), &[]), &[&refusal]).await;
    }
    redis.expect(&eval("\x1bLuaQ\0\x01\x04\x08\x04\x08\0", &[]), &["-ERR Error compiling script"]).await;
    redis.expect(&eval(&" ".repeat((1 << 20) + 1), &[]), &["-ERR the script has 1048577 bytes"]).await;
    // What one script does to its libraries, the next does not see.
    redis.expect(&eval("string.rep = nil redis = nil return 1", &[]), &[":1"]).await;
    redis.expect(&eval("return redis.call('echo', string.rep('a', 2))", &[]), &["aa"]).await;
    assert_eq!(interpreters(&fixture, 0).into_iter().filter(|&pid| is_running(pid)).count(), 1);
}

#[tokio::test]
async fn a_script_fails_for_good_only_on_values_that_were_there_together() {
    let fixture = open(1, &[]).await;
    let (mut writer, mut reader) = (connect(&fixture, 0).await, connect(&fixture, 0).await);
    let script = eval(
        "if redis.call('get', 'a') ~= redis.call('get', 'b') then return string.rep('x', 1e9) end return 1",
        &[],
    );
    for turn in 0..300 {
        let mset = format!("MSET a {turn} b {turn}\r\n");
        tokio::join!(writer.expect(&mset, &["+OK"]), reader.expect(&script, &[":1"]));
    }
}

#[tokio::test]
async fn a_script_that_holds_every_group_may_not_go_on_reading() {
    let fixture = open(1, &[]).await;
    let script = eval("redis.call('dbsize') for _ = 1, 50 do redis.call('get', math.random(1e9)) end", &[]);
    connect(&fixture, 0).await.expect(&script, &["-TRYAGAIN"]).await;
}

#[tokio::test]
async fn an_interpreter_is_replaced_when_it_dies_and_dies_with_its_node() {
    let mut fixture = open(1, &[]).await;
    let mut redis = connect(&fixture, 0).await;
    redis.expect(&eval("return 1", &[]), &[":1"]).await;
    let [first] = interpreters(&fixture, 0)[..] else { panic!("one script needs one interpreter") };
    let await_end =
        |pid| eventually(move || if is_running(pid) { Err(format!("{pid} runs")) } else { Ok(()) });
    kill_process(Pid::from_raw(first).unwrap(), Signal::KILL).unwrap();
    await_end(first).await;
    redis.expect(&eval("return 2", &[]), &[":2"]).await;

    let [second] = interpreters(&fixture, 0)[..] else { panic!("the first has been reaped") };
    // Stopped, it cannot notice that its input has closed, and no more can an endless script.
    kill_process(Pid::from_raw(second).unwrap(), Signal::STOP).unwrap();
    fixture.kill(0);
    await_end(second).await;
}

#[tokio::test]
async fn a_script_is_known_only_to_its_node_and_a_full_store_lets_one_delete() {
    let fixture = open(3, &["--quota=100KB"]).await;
    let (mut here, mut there) = (connect(&fixture, 0).await, connect(&fixture, 1).await);
    let release = "return redis.call('get', KEYS[1]) and redis.call('del', KEYS[1])";
    let by_name = array(&["EVALSHA", &here.ask(&array(&["SCRIPT", "LOAD", release])).await, "1", "k"]);
    there.expect(&by_name, &["-NOSCRIPT"]).await;
    here.expect(&array(&["SET", "k", &"x".repeat(200_000)]), &["+OK"]).await;
    let append = eval("return redis.call('append', KEYS[1], 'x')", &["k"]);
    while !here.ask(&append).await.starts_with("-OOM did not happen") {}
    here.expect(&by_name, &[":1"]).await;
}
