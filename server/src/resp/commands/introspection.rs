//! The commands by which a client learns what it talks to.

use std::fmt::Display;

use bytes::Bytes;
use loggos::Mode;
use loggos_kv::VALUE_BYTES;

use super::{COMMANDS, Spec, is, keyword, named, wrong_subcommand};
use crate::resp::{
    Door, glob,
    job::{Job, Planned},
    value::{Value, error},
};

/// The release whose replies these are. Clients choose their features by it.
pub(super) const REDIS_VERSION: &str = "7.0.0";
/// The arguments of one of these commands. Their replies are far larger than they are.
const ARGUMENTS: usize = 64;

pub(super) fn command(name: &str, args: &[Bytes]) -> Planned {
    let (subcommand, rest) =
        few(args)?.split_first().map_or(("info".into(), args), |(word, rest)| (keyword(word), rest));
    Ok(match (&*subcommand, rest) {
        ("info", []) => Job::local(|_| Value::Array(COMMANDS.iter().map(describe).collect())),
        ("info", names) => {
            let specs = Vec::from_iter(names.iter().map(|name| named(name)));
            Job::local(|_| {
                Value::Array(specs.into_iter().map(|spec| spec.map_or(Value::Null, describe)).collect())
            })
        }
        ("count", []) => Value::Integer(COMMANDS.len() as i64).into(),
        ("list", []) => Job::local(|_| Value::Array(COMMANDS.iter().map(|spec| spec.name.into()).collect())),
        ("docs", _) => Value::Map(Vec::new()).into(),
        _ => return Err(wrong_subcommand(name, &args[0], &["count", "docs", "info", "list"])),
    })
}

fn describe(spec: &Spec) -> Value {
    let flags =
        Value::Array(Some(spec.access).filter(|it| !it.is_empty()).map(Value::Status).into_iter().collect());
    let start = [spec.name.into(), Value::Integer(spec.arity), flags];
    // Categories, tips, key specifications and subcommands.
    let rest = std::iter::repeat_n(Value::Array(Vec::new()), 4);
    Value::Array(start.into_iter().chain(spec.keys.map(Value::Integer)).chain(rest).collect())
}

pub(super) fn config(name: &str, args: &[Bytes]) -> Planned {
    let ("get", patterns @ [_, ..]) = (&*keyword(&args[0]), &few(args)?[1..]) else {
        return Err(wrong_subcommand(name, &args[0], &["get"]));
    };
    patterns.iter().try_for_each(|pattern| glob::check(pattern))?;
    let patterns = Vec::from_iter(patterns.iter().map(|pattern| pattern.to_ascii_lowercase()));
    Ok(Job::local(move |peer| {
        let door = &peer.door;
        let settings: [(_, &dyn Display); _] = [
            ("appendonly", if door.mode == Mode::Winter { &"no" } else { &"yes" }),
            ("appendfsync", if door.mode == Mode::Winter { &"no" } else { &"always" }),
            ("save", &""),
            ("databases", &1),
            ("maxmemory", &door.quota),
            ("maxmemory-policy", &"noeviction"),
            ("maxclients", &door.most_connections),
            ("notify-keyspace-events", &""),
            ("port", &door.port),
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
        let sections = sections(&peer.door).into_iter().filter(|(title, _)| is_asked(title));
        let text = sections.map(|(title, fields)| format!("# {title}\r\n{}\r\n", fields.join("\r\n")));
        Value::Text(Vec::from_iter(text).join("\r\n"))
    }))
}

fn sections(door: &Door) -> [(&'static str, Vec<String>); 6] {
    let field = |name: &str, value: &dyn Display| format!("{name}:{value}");
    let server = vec![
        field("redis_version", &REDIS_VERSION),
        field("redis_mode", &"standalone"),
        field("loggos_version", &env!("CARGO_PKG_VERSION")),
        field("loggos_mode", &door.mode),
        field("arch_bits", &usize::BITS),
        field("process_id", &std::process::id()),
        field("tcp_port", &door.port),
        field("uptime_in_seconds", &door.opened.elapsed().as_secs()),
    ];
    let connected = field("connected_clients", &door.closing.receiver_count());
    [
        ("Server", server),
        ("Clients", vec![connected, field("maxclients", &door.most_connections)]),
        ("Memory", vec![field("maxmemory", &door.quota), field("maxmemory_policy", &"noeviction")]),
        (
            "Persistence",
            vec![field("loading", &0), field("aof_enabled", &u8::from(door.mode != Mode::Winter))],
        ),
        ("Replication", vec![field("role", &"master")]),
        ("Cluster", vec![field("cluster_enabled", &0)]),
    ]
}

fn few(args: &[Bytes]) -> Result<&[Bytes], Value> {
    if args.len() <= ARGUMENTS {
        Ok(args)
    } else {
        Err(error(format!("the command takes at most {ARGUMENTS} arguments")))
    }
}
