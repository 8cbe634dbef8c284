//! Errors that are raised from Rust. `mlua` wraps each in an object of its own, where a script expects a string or a table.

use std::fmt;

use mlua::{Error, Lua, Result, Value};

/// What Lua raises when an allocation fails.
pub(crate) const OUT_OF_MEMORY: &str = "not enough memory";

/// The text of an error that a command has replied with.
#[derive(Debug)]
pub(crate) struct CommandError(pub(crate) Vec<u8>);

impl fmt::Display for CommandError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        String::from_utf8_lossy(&self.0).fmt(f)
    }
}

impl std::error::Error for CommandError {}

/// The line of the script that is being run.
pub(crate) fn line(lua: &Lua) -> Option<usize> {
    (1..).map_while(|level| lua.inspect_stack(level, |frame| frame.current_line())).flatten().next()
}

/// An error that says where it arose, as those of Lua's own libraries do.
pub(crate) fn located(lua: &Lua, reason: impl fmt::Display) -> Error {
    match lua.inspect_stack(1, |frame| frame.current_line()).flatten() {
        Some(line) => Error::runtime(format!("user_script:{line}: {reason}")),
        None => Error::runtime(reason),
    }
}

/// What was raised, as it would be in Redis: a command's error is a table with the field `err`.
pub(crate) fn unwrap(lua: &Lua, raised: Value) -> Result<Value> {
    let Value::Error(error) = raised else { return Ok(raised) };
    let mut cause = &*error;
    while let Error::CallbackError { cause: inner, .. } = cause {
        cause = inner;
    }
    match (cause.downcast_ref(), cause) {
        (Some(CommandError(text)), _) => {
            lua.create_table_from([("err", lua.create_string(text)?)]).map(Value::Table)
        }
        (_, Error::RuntimeError(text) | Error::MemoryError(text)) => {
            lua.create_string(text).map(Value::String)
        }
        _ => lua.create_string(cause.to_string()).map(Value::String),
    }
}

/// The `err` of a table that stands for an error.
pub(crate) fn text_of(value: &Value) -> Option<mlua::LuaString> {
    value.as_table()?.raw_get::<Value>("err").ok()?.as_string().cloned()
}
