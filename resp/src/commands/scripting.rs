//! The arguments of `EVAL` and `SCRIPT`.

use bytes::Bytes;
use loggos_lua::Sha;

use super::args::{integer, keyword, wrong_subcommand};
use crate::{
    limits::SCRIPT_BYTES,
    value::{Value, error, error_about},
};

/// The flags that a script's first line may have, and that mean nothing here.
const IGNORED_FLAGS: [&[u8]; 4] = [b"allow-oom", b"allow-stale", b"no-cluster", b"allow-cross-slot-keys"];

pub(crate) enum ScriptCommand {
    Eval(Eval),
    Load(Bytes),
    Exists(Vec<Sha>),
    Flush,
}

pub(crate) struct Eval {
    pub(crate) source: Source,
    pub(crate) keys: Vec<Bytes>,
    pub(crate) args: Vec<Bytes>,
    pub(crate) is_read_only: bool,
}

pub(crate) enum Source {
    Text(Bytes),
    Name(Sha),
}

pub(super) fn eval(name: &str, args: &[Bytes]) -> Result<ScriptCommand, Value> {
    let source = match name.starts_with("evalsha") {
        true if args[0].len() != 40 => return Err(no_script()),
        true => Source::Name(sha(&args[0])),
        false => Source::Text(body(&args[0])?),
    };
    let count = usize::try_from(integer(&args[1])?).map_err(|_| error("Number of keys can't be negative"))?;
    let (keys, args) = args[2..]
        .split_at_checked(count)
        .ok_or_else(|| error("Number of keys can't be greater than number of args"))?;
    Ok(ScriptCommand::Eval(Eval {
        source,
        keys: keys.into(),
        args: args.into(),
        is_read_only: name.ends_with("_ro"),
    }))
}

pub(super) fn script(name: &str, args: &[Bytes]) -> Result<ScriptCommand, Value> {
    match (&*keyword(&args[0]), &args[1..]) {
        ("load", [text]) => body(text).map(ScriptCommand::Load),
        ("exists", names @ [_, ..]) => Ok(ScriptCommand::Exists(names.iter().map(sha).collect())),
        ("flush", []) => Ok(ScriptCommand::Flush),
        ("flush", [how]) if ["sync", "async"].contains(&&*keyword(how)) => Ok(ScriptCommand::Flush),
        ("flush", _) => Err(error("SCRIPT FLUSH only support SYNC|ASYNC option")),
        // No script keeps the node busy, and each ends by itself.
        ("kill", []) => Err(Value::Error("NOTBUSY No scripts in execution right now.".into())),
        _ => Err(wrong_subcommand(name, &args[0], &["load", "exists", "flush", "kill"])),
    }
}

pub(crate) fn no_script() -> Value {
    Value::Error("NOSCRIPT No matching script. Please use EVAL.".into())
}

/// Reads a script's first line, if that is like `#!lua flags=no-writes`.
pub(crate) fn may_script_write(body: &[u8], is_read_only: bool) -> Result<bool, Value> {
    if !body.starts_with(b"#!") {
        return Ok(!is_read_only);
    }
    let end = body.iter().position(|&byte| byte == b'\n').ok_or_else(|| error("Invalid script shebang"))?;
    let (mut words, mut may_write) =
        (body[..end].split(u8::is_ascii_whitespace).filter(|word| !word.is_empty()), true);
    if let Some(engine) = words.next().filter(|engine| engine != b"#!lua") {
        return Err(error_about("Unexpected engine in script shebang: ", engine, ""));
    }
    for word in words {
        let flags = word
            .strip_prefix(b"flags=")
            .ok_or_else(|| error_about("Unknown lua shebang option: ", word, ""))?;
        for flag in flags.split(|&byte| byte == b',').filter(|_| !flags.is_empty()) {
            match flag {
                b"no-writes" => may_write = false,
                _ if IGNORED_FLAGS.contains(&flag) => {}
                _ => return Err(error_about("Unexpected flag in script shebang: ", flag, "")),
            }
        }
    }
    match is_read_only && may_write {
        true => Err(error("Can not execute a script with write flag using *_ro command.")),
        false => Ok(may_write),
    }
}

fn body(text: &Bytes) -> Result<Bytes, Value> {
    match text.len() {
        ..=SCRIPT_BYTES => Ok(text.clone()),
        length => Err(error(format!("the script has {length} bytes, and the limit is {SCRIPT_BYTES}"))),
    }
}

fn sha(word: &Bytes) -> Sha {
    Sha(word.to_ascii_lowercase().into())
}
