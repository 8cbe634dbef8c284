//! A Lua state for one script, with Redis's libraries and nothing that reaches outside.

use std::{cell::Cell, rc::Rc};

use bytes::Bytes;
use mlua::{
    Error, Function, IntoLuaMulti, Lua, LuaOptions, LuaString, MultiValue, Result, StdLib, Table, Value,
    chunk::ChunkMode,
};

use super::{
    bit,
    errors::{self, OUT_OF_MEMORY, located},
    json,
    redis::{self, Caller},
    replies::{self, Numbers},
};
use crate::{MEMORY_BYTES, Report, Sha};

/// What Lua's base library has, and a script may not. `newproxy` would let it run code in the garbage collector.
const REMOVED: [&str; 7] = ["dofile", "load", "loadfile", "module", "newproxy", "print", "require"];

/// Has `pcall` and `xpcall` show errors as Redis's do. It is Lua, so that they cost no more than a call.
const PROTECTED_CALLS: &str = "
local pcall, xpcall, unwrap, text = pcall, xpcall, ...
local function caught(ok, ...) if ok then return ok, ... end return ok, text((...)) end
return function(...) return caught(pcall(...)) end,
  function(f, handler) return xpcall(f, function(raised) return handler(unwrap(raised)) end) end";

pub(crate) struct Sandbox {
    lua: Lua,
    xpcall: Function,
    numbers: Numbers,
    /// Whether the script has asked for RESP3.
    speaks_resp3: Rc<Cell<bool>>,
}

enum Ending {
    Returned(Value),
    Raised { text: Vec<u8>, line: Option<usize> },
}

impl Sandbox {
    pub(crate) fn new(caller: Caller) -> Result<Self> {
        let lua = Lua::new_with(StdLib::TABLE | StdLib::STRING | StdLib::MATH, LuaOptions::default())?;
        let (globals, speaks_resp3) = (lua.globals(), Rc::<Cell<bool>>::default());
        let (xpcall, string) = (globals.get("xpcall")?, globals.get::<Table>("string")?);
        let numbers = Numbers(string.get("format")?);
        globals.get::<Table>("math")?.get::<Function>("randomseed")?.call::<()>(fastrand::i32(..))?;

        REMOVED.iter().try_for_each(|name| globals.raw_remove(*name))?;
        string.raw_remove("dump")?;
        globals.set("loadstring", lua.create_function(load_string)?)?;
        let text = |lua: &Lua, raised| {
            errors::unwrap(lua, raised).map(|raised| errors::text_of(&raised).map_or(raised, Value::String))
        };
        let helpers = (lua.create_function(errors::unwrap)?, lua.create_function(text)?);
        let (pcall, protected): (Function, Function) =
            lua.load(PROTECTED_CALLS).set_name("=pcall").call(helpers)?;
        globals.set("pcall", pcall)?;
        globals.set("xpcall", protected)?;

        globals.set("redis", redis::library(&lua, caller, numbers.clone(), speaks_resp3.clone())?)?;
        globals.set("cjson", json::library(&lua, numbers.clone())?)?;
        globals.set("bit", bit::library(&lua)?)?;
        globals.set_metatable(Some(guard(&lua)?))?;
        lua.set_memory_limit(MEMORY_BYTES)?;
        Ok(Self { lua, xpcall, numbers, speaks_resp3 })
    }

    pub(crate) fn compile(&self, body: &[u8]) -> Report {
        self.load(body).map_or_else(|refusal| refusal, |_| Report::Ended(Default::default()))
    }

    pub(crate) fn run(&self, body: &[u8], keys: &[Bytes], args: &[Bytes]) -> Report {
        let script = match self.load(body) {
            Ok(script) => script,
            Err(refusal) => return refusal,
        };
        // All that can fail outside the script is an allocation.
        match self.call(script, keys, args) {
            Ok(Ending::Returned(value)) => {
                match [false, true]
                    .map(|is_resp3| replies::encode(&value, is_resp3, self.speaks_resp3.get(), &self.numbers))
                {
                    [Ok(resp2), Ok(resp3)] => Report::Ended([resp2.into(), resp3.into()]),
                    _ => Report::ReplyTooLong,
                }
            }
            Ok(Ending::Raised { text, line }) => {
                let place = line.map(|line| {
                    [b" script: ", &Sha::of(body).0[..], format!(", on @user_script:{line}.").as_bytes()]
                        .concat()
                });
                let error = Bytes::from(replies::error(&[text, place.unwrap_or_default()].concat()));
                Report::Ended([error.clone(), error])
            }
            Err(_) => Report::OutOfMemory,
        }
    }

    fn load(&self, body: &[u8]) -> std::result::Result<Function, Report> {
        // A first line with flags has been read by the node. Its end stays, so that the lines keep their numbers.
        let flags =
            if body.starts_with(b"#!") { body.iter().take_while(|&&byte| byte != b'\n').count() } else { 0 };
        compile(&self.lua, &body[flags..], "@user_script").map_err(|error| match error {
            Error::SyntaxError { message, .. } => {
                Report::Malformed(format!("ERR Error compiling script (new function): {message}").into())
            }
            _ => Report::OutOfMemory,
        })
    }

    fn call(&self, script: Function, keys: &[Bytes], args: &[Bytes]) -> Result<Ending> {
        let lua = &self.lua;
        for (name, words) in [("KEYS", keys), ("ARGV", args)] {
            let table = lua.create_table_with_capacity(words.len(), 0)?;
            words.iter().try_for_each(|word| table.raw_push(lua.create_string(word)?))?;
            lua.globals().raw_set(name, table)?;
        }
        let line = Rc::new(Cell::new(None));
        let noted = line.clone();
        let handler = lua.create_function(move |lua, raised| {
            noted.set(errors::line(lua));
            errors::unwrap(lua, raised)
        })?;
        let (has_returned, value): (bool, Value) = self.xpcall.call((script, handler))?;
        if has_returned {
            return Ok(Ending::Returned(value));
        }
        let text = match (errors::text_of(&value), lua.coerce_string(value.clone())?) {
            (Some(text), _) => text.as_bytes().to_vec(),
            (_, Some(text)) if text == OUT_OF_MEMORY => return Err(Error::MemoryError(OUT_OF_MEMORY.into())),
            (_, Some(text)) => [b"ERR ", &*text.as_bytes()].concat(),
            _ if value.is_table() => b"ERR unknown error".into(),
            _ => format!("ERR {}", value.to_string()?).into(),
        };
        Ok(Ending::Raised { text, line: line.get() })
    }
}

/// Only from text: Lua does not verify bytecode, and forged bytecode can write anywhere in the process.
fn compile(lua: &Lua, text: &[u8], name: &str) -> Result<Function> {
    lua.load(text).set_name(name).set_mode(ChunkMode::Text).into_function()
}

fn load_string(lua: &Lua, (text, name): (LuaString, Option<String>)) -> Result<MultiValue> {
    match compile(lua, &text.as_bytes(), name.as_deref().unwrap_or("=(loadstring)")) {
        Err(Error::SyntaxError { message, .. }) => (Value::Nil, message).into_lua_multi(lua),
        compiled => compiled?.into_lua_multi(lua),
    }
}

/// The metatable of the globals, which keeps a script from making one or misspelling one.
fn guard(lua: &Lua) -> Result<Table> {
    let read = |lua: &Lua, (_, name): (Value, Value)| -> Result<()> {
        Err(located(
            lua,
            format_args!("Script attempted to access nonexistent global variable '{}'", name.to_string()?),
        ))
    };
    let write = |lua: &Lua, ()| -> Result<()> { Err(located(lua, "Attempt to modify a readonly table")) };
    lua.create_table_from([
        ("__index", lua.create_function(read)?),
        ("__newindex", lua.create_function(write)?),
    ])
}

#[cfg(test)]
mod tests {
    use super::*;

    fn run(body: &str) -> Report {
        Sandbox::new(Rc::new(|_, _| "+OK\r\n".into())).unwrap().run(body.as_bytes(), &[], &[])
    }

    #[test]
    fn a_script_has_these_globals_and_no_others() {
        let list = "local names = {} for name in pairs(_G) do names[#names + 1] = name end table.sort(names)
            return {ok = table.concat(names, ' ')}";
        let names = "+ARGV KEYS _G _VERSION assert bit cjson collectgarbage coroutine error gcinfo getfenv getmetatable \
            ipairs loadstring math next pairs pcall rawequal rawget rawset redis select setfenv setmetatable string \
            table tonumber tostring type unpack xpcall\r\n";
        assert_eq!(run(list), Report::Ended([names.into(), names.into()]));
    }

    #[test]
    fn bytecode_is_refused_however_it_comes() {
        let bytecode = Lua::new().load("return 1").into_function().unwrap().dump(true);
        let sandbox = Sandbox::new(Rc::new(|_, _| Bytes::new())).unwrap();
        assert!(matches!(sandbox.compile(&bytecode), Report::Malformed(_)));
        let loading =
            sandbox.run(b"return {type(loadstring(ARGV[1])), type(string.dump)}", &[], &[bytecode.into()]);
        assert!(matches!(loading, Report::Ended([reply, _]) if reply == "*2\r\n$3\r\nnil\r\n$3\r\nnil\r\n"));
    }

    #[test]
    fn memory_and_replies_are_bounded() {
        let doubling = "local t = {1} for _ = 1, 60 do t = {t, t} end return";
        for body in [
            "local s = 'x' while true do s = s .. s end",
            "local t = {} while true do t = {t} end",
            &format!("{doubling} cjson.encode(t)"),
        ] {
            assert_eq!(run(body), Report::OutOfMemory, "{body}");
        }
        assert_eq!(run(&format!("{doubling} t")), Report::ReplyTooLong);
        let Report::Ended([cycle, _]) = run("local t = {} t[1] = t return t") else { panic!() };
        assert!(cycle.ends_with(b"-ERR reached lua stack limit\r\n"));
    }
}
