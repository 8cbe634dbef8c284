//! The commands by which a client learns what it talks to.

use std::fmt::Display;

use bytes::Bytes;
use loggos_client::Mode;
use loggos_kv::VALUE_BYTES;
use loggos_lua::REDIS_VERSION;

use super::args::{few, is, keyword, wrong_subcommand};
use crate::{
    glob,
    job::{Job, Planned},
    server::Server,
    value::Value,
};

pub(super) fn config(name: &str, args: &[Bytes]) -> Planned {
    let ("get", patterns @ [_, ..]) = (&*keyword(&args[0]), &few(args)?[1..]) else {
        return Err(wrong_subcommand(name, &args[0], &["get"]));
    };
    patterns.iter().try_for_each(|pattern| glob::check(pattern))?;
    let patterns = Vec::from_iter(patterns.iter().map(|pattern| pattern.to_ascii_lowercase()));
    Ok(Job::local(move |peer| {
        let info = peer.server().info();
        let settings: [(_, &dyn Display); _] = [
            ("appendonly", if info.mode == Mode::Winter { &"no" } else { &"yes" }),
            ("appendfsync", if info.mode == Mode::Winter { &"no" } else { &"always" }),
            ("save", &""),
            ("databases", &1),
            ("maxmemory", &info.quota),
            ("maxmemory-policy", &"noeviction"),
            ("maxclients", &info.max_connections),
            ("notify-keyspace-events", &""),
            ("port", &info.port),
            ("proto-max-bulk-len", &VALUE_BYTES),
            ("timeout", &0),
        ];
        let is_asked = |name: &str| patterns.iter().any(|pattern| glob::matches(pattern, name.as_bytes()));
        let asked = settings.iter().filter(|(name, _)| is_asked(name));
        Value::Map(asked.map(|(name, value)| (*name, Value::Bulk(value.to_string().into()))).collect())
    }))
}

pub(super) fn info(_: &str, args: &[Bytes]) -> Planned {
    let asked = few(args)?.to_vec();
    Ok(Job::local(move |peer| {
        let is_asked = |title: &str| {
            asked.is_empty()
                || asked
                    .iter()
                    .any(|word| [title, "all", "default", "everything"].iter().any(|it| is(word, it)))
        };
        let sections = sections(peer.server()).into_iter().filter(|(title, _)| is_asked(title));
        let text = sections.map(|(title, fields)| format!("# {title}\r\n{}\r\n", fields.join("\r\n")));
        Value::Text(Vec::from_iter(text).join("\r\n"))
    }))
}

fn sections(server: &Server) -> [(&'static str, Vec<String>); 6] {
    let info = server.info();
    let field = |name: &str, value: &dyn Display| format!("{name}:{value}");
    let general = vec![
        field("redis_version", &REDIS_VERSION),
        field("redis_mode", &"standalone"),
        field("loggos_version", &env!("CARGO_PKG_VERSION")),
        field("loggos_mode", &info.mode),
        field("arch_bits", &usize::BITS),
        field("process_id", &std::process::id()),
        field("tcp_port", &info.port),
        field("uptime_in_seconds", &info.started.elapsed().as_secs()),
    ];
    let connected = field("connected_clients", &server.connections());
    [
        ("Server", general),
        ("Clients", vec![connected, field("maxclients", &info.max_connections)]),
        ("Memory", vec![field("maxmemory", &info.quota), field("maxmemory_policy", &"noeviction")]),
        (
            "Persistence",
            vec![field("loading", &0), field("aof_enabled", &u8::from(info.mode != Mode::Winter))],
        ),
        ("Replication", vec![field("role", &"master")]),
        ("Cluster", vec![field("cluster_enabled", &0)]),
    ]
}
