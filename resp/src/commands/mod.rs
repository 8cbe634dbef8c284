//! The table of commands.

mod args;
mod bitfield;
mod bits;
mod expiry;
mod handshake;
mod introspection;
mod keys;
mod lcs;
mod scripting;
mod strings;

use args::{few, is, keyword, wrong_count, wrong_subcommand};
use bytes::Bytes;
use loggos_client::internal::ClusterTime;
use loggos_kv::internal::{Action, Step};
pub(crate) use scripting::{Eval, ScriptCommand, Source, may_script_write, no_script};

use crate::{
    computation::Computation,
    job::{Job, Planned, convert_times},
    value::{Value, error, excerpt},
};

/// What a command with its arguments has to do.
pub(crate) enum Task {
    Job(Job),
    Computation(Computation),
    Script(ScriptCommand),
}

pub(crate) struct Spec {
    pub(crate) name: &'static str,
    /// The number of its words, its name included. If it is negative, there may be more.
    arity: i64,
    /// `write`, `readonly`, or empty if it touches no key.
    access: &'static str,
    /// The first word that is a key, the last, and the step between them.
    keys: [i64; 3],
    handler: Handler,
}

#[derive(Clone, Copy)]
enum Handler {
    /// It is given the command's name and its arguments, of which there are as many as its arity asks.
    Plan(Plan),
    Compute(Plan<Computation>),
    Script(Plan<ScriptCommand>),
    /// The session acts on it.
    Session,
}

const NONE: [i64; 3] = [0, 0, 0];
const ONE: [i64; 3] = [1, 1, 1];
const TWO: [i64; 3] = [1, 2, 1];
const ALL: [i64; 3] = [1, -1, 1];
const PAIRS: [i64; 3] = [1, -1, 2];

/// The commonest come first.
static COMMANDS: &[Spec] = &[
    write("set", -3, ONE, strings::set),
    read("get", 2, ONE, strings::get),
    script("evalsha", -3, scripting::eval),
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
    compute("lcs", -3, "readonly", TWO, lcs::lcs),
    compute("setbit", 4, "write", ONE, bits::setbit),
    compute("getbit", 3, "readonly", ONE, bits::getbit),
    compute("bitcount", -2, "readonly", ONE, bits::bitcount),
    compute("bitpos", -3, "readonly", ONE, bits::bitpos),
    compute("bitop", -4, "write", [2, -1, 1], bits::bitop),
    compute("bitfield", -2, "write", ONE, bitfield::bitfield),
    compute("bitfield_ro", -2, "readonly", ONE, bitfield::bitfield),
    write("del", -2, ALL, keys::del),
    write("unlink", -2, ALL, keys::del),
    read("exists", -2, ALL, keys::exists),
    read("type", 2, ONE, keys::kind),
    read("touch", -2, ALL, keys::exists),
    write("rename", 3, TWO, keys::rename),
    write("renamenx", 3, TWO, keys::renamenx),
    compute("copy", -3, "write", TWO, keys::copy),
    read("randomkey", 1, NONE, keys::randomkey),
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
    script("eval", -3, scripting::eval),
    script("eval_ro", -3, scripting::eval),
    script("evalsha_ro", -3, scripting::eval),
    script("script", -2, scripting::script),
    session("multi", 1, NONE),
    session("exec", 1, NONE),
    session("discard", 1, NONE),
    session("watch", -2, ALL),
    session("unwatch", 1, NONE),
    session("quit", -1, NONE),
    local("ping", -1, handshake::ping),
    local("echo", 2, handshake::ping),
    local("time", 1, expiry::time),
    local("hello", -1, handshake::hello),
    local("auth", -2, handshake::auth),
    local("select", 2, handshake::select),
    local("client", -2, handshake::client),
    local("command", -1, command),
    local("config", -2, introspection::config),
    local("info", -1, introspection::info),
];

type Plan<T = Job> = fn(&'static str, &[Bytes]) -> Result<T, Value>;

const fn write(name: &'static str, arity: i64, keys: [i64; 3], plan: Plan) -> Spec {
    Spec { name, arity, access: "write", keys, handler: Handler::Plan(plan) }
}

const fn read(name: &'static str, arity: i64, keys: [i64; 3], plan: Plan) -> Spec {
    Spec { access: "readonly", ..write(name, arity, keys, plan) }
}

const fn local(name: &'static str, arity: i64, plan: Plan) -> Spec {
    Spec { access: "", ..write(name, arity, NONE, plan) }
}

const fn compute(
    name: &'static str,
    arity: i64,
    access: &'static str,
    keys: [i64; 3],
    plan: Plan<Computation>,
) -> Spec {
    Spec { name, arity, access, keys, handler: Handler::Compute(plan) }
}

const fn script(name: &'static str, arity: i64, plan: Plan<ScriptCommand>) -> Spec {
    Spec { name, arity, access: "", keys: NONE, handler: Handler::Script(plan) }
}

const fn session(name: &'static str, arity: i64, keys: [i64; 3]) -> Spec {
    Spec { name, arity, access: "", keys, handler: Handler::Session }
}

impl Task {
    /// Keys that it is likely to need.
    pub(crate) fn keys(&self) -> impl Iterator<Item = &Bytes> {
        let (job, keys) = match self {
            Self::Job(job) => (Some(job), &[][..]),
            Self::Computation(Computation { keys, .. })
            | Self::Script(ScriptCommand::Eval(Eval { keys, .. })) => (None, &keys[..]),
            Self::Script(_) => (None, &[][..]),
        };
        job.into_iter().flat_map(Job::keys).chain(keys)
    }
}

impl Spec {
    /// What it is to do with `args`, or `None` if that is up to the session. Wrong arguments make a task that replies
    /// so. An error here is a refusal: a key or a value is too long.
    pub(crate) fn plan(&self, args: &[Bytes], time: &ClusterTime) -> Result<Option<Task>, Value> {
        let planned = match self.handler {
            Handler::Plan(plan) => plan(self.name, args).map(Task::Job),
            Handler::Compute(plan) => plan(self.name, args).map(Task::Computation),
            Handler::Script(plan) => plan(self.name, args).map(Task::Script),
            Handler::Session => return Ok(None),
        };
        let mut task = planned.unwrap_or_else(|reply| Task::Job(reply.into()));
        match &mut task {
            Task::Job(job) => {
                job.steps.iter().try_for_each(Step::check).map_err(error)?;
                convert_times(&mut job.steps, time);
            }
            Task::Computation(_) => {
                let [first, last, _] = self.keys;
                let keys = &args[first as usize - 1..usize::try_from(last).unwrap_or(args.len())];
                keys.iter().try_for_each(|key| Step(key.clone(), Action::Get).check()).map_err(error)?;
            }
            Task::Script(_) => {}
        }
        Ok(Some(task))
    }

    pub(crate) fn may_write(&self) -> bool {
        matches!((self.access, self.name), ("write", _) | (_, "eval" | "evalsha"))
    }

    fn takes(&self, words: usize) -> bool {
        words as i64 == self.arity || (self.arity < 0 && words as i64 >= -self.arity)
    }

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
    if spec.takes(words.len()) { Ok(spec) } else { Err(wrong_count(spec.name)) }
}

/// The task of a command that a script calls.
pub(crate) fn plan_in_script(words: &[Bytes], may_write: bool, time: &ClusterTime) -> Result<Task, Value> {
    let spec = words
        .first()
        .and_then(|name| named(name))
        .ok_or_else(|| error("Unknown Redis command called from script"))?;
    let forbidden = || error("This Redis command is not allowed from script");
    match (spec.handler, spec.name) {
        _ if !spec.takes(words.len()) => Err(error("Wrong number of args calling Redis command from script")),
        (Handler::Script(_), _) | (_, "hello" | "auth" | "client" | "config") => Err(forbidden()),
        _ if spec.may_write() && !may_write => {
            Err(error("Write commands are not allowed from read-only scripts."))
        }
        _ => spec.plan(&words[1..], time)?.ok_or_else(forbidden),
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
