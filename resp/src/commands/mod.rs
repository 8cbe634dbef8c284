//! The table of commands.

mod args;
mod expiry;
mod handshake;
mod introspection;
mod keys;
mod strings;

use args::{few, is, keyword, wrong_count, wrong_subcommand};
use bytes::Bytes;

use crate::{
    job::{Job, Planned},
    value::{Value, excerpt},
};

pub(crate) struct Spec {
    pub(crate) name: &'static str,
    /// The number of its words, its name included. If it is negative, there may be more.
    arity: i64,
    /// `write`, `readonly`, or empty if it touches no key.
    access: &'static str,
    /// The first word that is a key, the last, and the step between them.
    keys: [i64; 3],
    pub(crate) handler: Handler,
}

#[derive(Clone, Copy)]
pub(crate) enum Handler {
    /// It is given the command's name and its arguments, of which there are as many as its arity asks.
    Plan(Plan),
    /// The session acts on it.
    Session,
}

const NONE: [i64; 3] = [0, 0, 0];
const ONE: [i64; 3] = [1, 1, 1];
const ALL: [i64; 3] = [1, -1, 1];
const PAIRS: [i64; 3] = [1, -1, 2];

/// The commonest come first.
static COMMANDS: &[Spec] = &[
    write("set", -3, ONE, strings::set),
    read("get", 2, ONE, strings::get),
    write("incr", 2, ONE, strings::increment),
    write("incrby", 3, ONE, strings::increment),
    write("decr", 2, ONE, strings::increment),
    write("decrby", 3, ONE, strings::increment),
    write("incrbyfloat", 3, ONE, strings::incrbyfloat),
    write("setnx", 3, ONE, strings::msetnx),
    write("setex", 4, ONE, strings::setex),
    write("psetex", 4, ONE, strings::setex),
    write("getset", 3, ONE, strings::getset),
    write("getdel", 2, ONE, strings::getdel),
    write("getex", -2, ONE, strings::getex),
    read("mget", -2, ALL, strings::mget),
    write("mset", -3, PAIRS, strings::mset),
    write("msetnx", -3, PAIRS, strings::msetnx),
    write("append", 3, ONE, strings::append),
    read("strlen", 2, ONE, strings::strlen),
    read("getrange", 4, ONE, strings::getrange),
    write("setrange", 4, ONE, strings::setrange),
    write("del", -2, ALL, keys::del),
    write("unlink", -2, ALL, keys::del),
    read("exists", -2, ALL, keys::exists),
    read("type", 2, ONE, keys::kind),
    write("rename", 3, [1, 2, 1], keys::rename),
    read("scan", -2, NONE, keys::scan),
    read("keys", 2, NONE, keys::keys),
    read("dbsize", 1, NONE, keys::dbsize),
    write("flushdb", -1, NONE, keys::flush),
    write("flushall", -1, NONE, keys::flush),
    write("expire", -3, ONE, expiry::expire),
    write("pexpire", -3, ONE, expiry::expire),
    write("expireat", -3, ONE, expiry::expire),
    write("pexpireat", -3, ONE, expiry::expire),
    read("ttl", 2, ONE, expiry::ttl),
    read("pttl", 2, ONE, expiry::ttl),
    read("expiretime", 2, ONE, expiry::ttl),
    read("pexpiretime", 2, ONE, expiry::ttl),
    write("persist", 2, ONE, expiry::persist),
    session("multi", 1, NONE),
    session("exec", 1, NONE),
    session("discard", 1, NONE),
    session("watch", -2, ALL),
    session("unwatch", 1, NONE),
    session("quit", -1, NONE),
    local("ping", -1, handshake::ping),
    local("echo", 2, handshake::ping),
    local("hello", -1, handshake::hello),
    local("auth", -2, handshake::auth),
    local("select", 2, handshake::select),
    local("client", -2, handshake::client),
    local("command", -1, command),
    local("config", -2, introspection::config),
    local("info", -1, introspection::info),
];

type Plan = fn(&'static str, &[Bytes]) -> Planned;

const fn write(name: &'static str, arity: i64, keys: [i64; 3], plan: Plan) -> Spec {
    Spec { name, arity, access: "write", keys, handler: Handler::Plan(plan) }
}

const fn read(name: &'static str, arity: i64, keys: [i64; 3], plan: Plan) -> Spec {
    Spec { access: "readonly", ..write(name, arity, keys, plan) }
}

const fn local(name: &'static str, arity: i64, plan: Plan) -> Spec {
    Spec { access: "", ..write(name, arity, NONE, plan) }
}

const fn session(name: &'static str, arity: i64, keys: [i64; 3]) -> Spec {
    Spec { name, arity, access: "", keys, handler: Handler::Session }
}

impl Spec {
    /// About the memory that its reply takes beyond what the client sent and the store gives.
    pub(crate) fn own_reply_bytes(&self) -> usize {
        match self.name {
            "command" => 32 << 10,
            "info" | "config" | "hello" | "client" => 2 << 10,
            _ => 0,
        }
    }
}

/// The command that `words` are, if they are one and there are enough of them.
pub(crate) fn find(words: &[Bytes]) -> Result<&'static Spec, Value> {
    let Some(spec) = named(&words[0]) else {
        let mut start = Vec::new();
        for word in &words[1..] {
            let Some(room @ 1..) = 128usize.checked_sub(start.len()) else { break };
            start.extend([b"'", excerpt(word, room), b"' "].concat());
        }
        let name = excerpt(&words[0], 128);
        return Err(Value::Error(
            [b"ERR unknown command '", name, b"', with args beginning with: ", &start].concat(),
        ));
    };
    let count = words.len() as i64;
    if count == spec.arity || (spec.arity < 0 && count >= -spec.arity) {
        Ok(spec)
    } else {
        Err(wrong_count(spec.name))
    }
}

fn named(name: &[u8]) -> Option<&'static Spec> {
    COMMANDS.iter().find(|spec| is(name, spec.name))
}

/// `COMMAND`, which describes the table.
fn command(name: &str, args: &[Bytes]) -> Planned {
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
