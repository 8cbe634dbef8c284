//! The `cjson` library, with the settings that it has in Redis. Lua's strings are bytes, and scripts match on its error
//! messages, so no general JSON crate would do.

mod decode;
mod encode;

use mlua::{Lua, LuaString, Result, Table, Value};

use super::replies::Numbers;

pub(crate) fn library(lua: &Lua, numbers: Numbers) -> Result<Table> {
    let cjson = lua.create_table_from([("null", Value::NULL)])?;
    cjson.set("encode", lua.create_function(move |lua, value| encode::encode(lua, &value, &numbers))?)?;
    cjson
        .set("decode", lua.create_function(|lua, text: LuaString| decode::decode(lua, &text.as_bytes()))?)?;
    Ok(cjson)
}
