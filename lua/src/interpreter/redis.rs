//! The `redis` library.

use std::{cell::Cell, rc::Rc};

use bytes::Bytes;
use mlua::{Error, Lua, MultiValue, Result, Table, Value};

use super::{
    errors::{self, CommandError},
    replies::{self, Numbers},
};
use crate::{REDIS_VERSION, REPLY_BYTES, Sha};

/// Has a command run, and returns its reply, in RESP3 or not.
pub(crate) type Caller = Rc<dyn Fn(Vec<Bytes>, bool) -> Bytes>;

const CONSTANTS: [(&str, i32); 10] = [
    ("LOG_DEBUG", 0),
    ("LOG_VERBOSE", 1),
    ("LOG_NOTICE", 2),
    ("LOG_WARNING", 3),
    ("REPL_NONE", 0),
    ("REPL_AOF", 1),
    ("REPL_SLAVE", 2),
    ("REPL_REPLICA", 2),
    ("REPL_ALL", 3),
    ("REDIS_VERSION_NUM", 0x07_00_00),
];

pub(crate) fn library(
    lua: &Lua,
    caller: Caller,
    numbers: Numbers,
    is_resp3: Rc<Cell<bool>>,
) -> Result<Table> {
    let redis = lua.create_table_from(CONSTANTS)?;
    redis.set("REDIS_VERSION", REDIS_VERSION)?;
    for (name, raises) in [("call", true), ("pcall", false)] {
        let (caller, numbers, is_resp3) = (caller.clone(), numbers.clone(), is_resp3.clone());
        let call = move |lua: &Lua, args: MultiValue| {
            let reply = match words(args, &numbers) {
                Ok(words) => replies::decode(lua, &mut &caller(words, is_resp3.get())[..])?,
                Err(reason) => error_table(lua, reason.as_bytes())?,
            };
            match errors::text_of(&reply) {
                Some(text) if raises => Err(Error::external(CommandError(text.as_bytes().to_vec()))),
                _ => Ok(reply),
            }
        };
        redis.set(name, lua.create_function(call)?)?;
    }
    let set_resp = move |_: &Lua, version: Value| {
        let version = version.as_u32().filter(|version| matches!(version, 2 | 3));
        version
            .map(|version| is_resp3.set(version == 3))
            .ok_or_else(|| refusal("RESP version must be 2 or 3."))
    };
    redis.set("setresp", lua.create_function(set_resp)?)?;
    redis.set("error_reply", lua.create_function(error_reply)?)?;
    redis.set("status_reply", lua.create_function(status_reply)?)?;
    redis.set("sha1hex", lua.create_function(sha1_hex)?)?;
    // A script may be run several times, and a client's text does not belong in a node's log.
    redis.set("log", lua.create_function(|_, ()| Ok(()))?)?;
    redis.set("replicate_commands", lua.create_function(|_, ()| Ok(true))?)?;
    redis.set("set_repl", lua.create_function(|_, ()| Ok(()))?)?;
    Ok(redis)
}

fn words(args: MultiValue, numbers: &Numbers) -> std::result::Result<Vec<Bytes>, &'static str> {
    let (mut words, mut bytes) = (Vec::with_capacity(args.len()), 0);
    for arg in args {
        let word = match &arg {
            Value::String(text) => text.as_bytes().to_vec(),
            number => numbers
                .exact(number)
                .ok_or("ERR Lua redis lib command arguments must be strings or integers")?,
        };
        bytes += word.len() + 1;
        if bytes > REPLY_BYTES {
            return Err("ERR the command's arguments are too long");
        }
        words.push(word.into());
    }
    if words.is_empty() {
        Err("ERR Please specify at least one argument for this redis lib call")
    } else {
        Ok(words)
    }
}

/// A text of one word has no code, and gets the general one.
fn error_reply(lua: &Lua, args: MultiValue) -> Result<Value> {
    let [Value::String(text)] = &args.into_vec()[..] else { return wrong_arguments(lua) };
    let text = text.as_bytes();
    let text = text.strip_prefix(b"-").unwrap_or(&text);
    error_table(lua, &[if text.contains(&b' ') { &[][..] } else { b"ERR " }, text].concat())
}

fn status_reply(lua: &Lua, args: MultiValue) -> Result<Value> {
    let [Value::String(text)] = &args.into_vec()[..] else { return wrong_arguments(lua) };
    lua.create_table_from([("ok", text)]).map(Value::Table)
}

fn sha1_hex(lua: &Lua, args: MultiValue) -> Result<mlua::LuaString> {
    let [value] = &args.into_vec()[..] else { return Err(refusal("wrong number of arguments")) };
    let text = lua.coerce_string(value.clone())?.map(|text| text.as_bytes().to_vec());
    lua.create_string(Sha::of(&text.unwrap_or_default()).0)
}

fn wrong_arguments(lua: &Lua) -> Result<Value> {
    error_table(lua, b"ERR wrong number or type of arguments")
}

fn error_table(lua: &Lua, text: &[u8]) -> Result<Value> {
    lua.create_table_from([("err", lua.create_string(text)?)]).map(Value::Table)
}

fn refusal(reason: &str) -> Error {
    Error::external(CommandError(format!("ERR {reason}").into()))
}
