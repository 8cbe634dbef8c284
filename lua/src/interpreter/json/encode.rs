//! From Lua's values to JSON.

use std::io::Write;

use mlua::{Error, Lua, LuaString, Result, Table, Value};

use crate::{
    MEMORY_BYTES,
    interpreter::{
        errors::{OUT_OF_MEMORY, located},
        replies::{DEPTH, Numbers},
    },
};

/// An array may have more holes than items only up to this length.
const SPARSE_LENGTH: usize = 10;

struct Encoder<'a> {
    lua: &'a Lua,
    numbers: &'a Numbers,
    out: Vec<u8>,
}

pub(super) fn encode(lua: &Lua, value: &Value, numbers: &Numbers) -> Result<LuaString> {
    let mut encoder = Encoder { lua, numbers, out: Vec::new() };
    encoder.value(value, 0)?;
    lua.create_string(encoder.out)
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> Result<()> {
        match value {
            _ if self.out.len() > MEMORY_BYTES / 4 => {
                return Err(Error::MemoryError(OUT_OF_MEMORY.into()));
            }
            Value::String(text) => self.string(&text.as_bytes()),
            Value::Integer(_) | Value::Number(_) => self.number(value)?,
            Value::Boolean(is_true) => _ = write!(self.out, "{is_true}"),
            Value::Table(_) if depth >= DEPTH => {
                return Err(located(
                    self.lua,
                    format_args!("Cannot serialise, excessive nesting ({})", depth + 1),
                ));
            }
            Value::Table(table) => self.table(table, depth + 1)?,
            _ if value.is_nil() || value.is_null() => self.out.extend(b"null"),
            _ => return Err(self.refusal(value.type_name(), "type not supported")),
        }
        Ok(())
    }

    fn table(&mut self, table: &Table, depth: usize) -> Result<()> {
        if let Some(length) = self.array_length(table)? {
            for index in 1..=length {
                self.out.push(if index == 1 { b'[' } else { b',' });
                self.value(&table.raw_get(index)?, depth)?;
            }
            self.out.push(b']');
            return Ok(());
        }
        self.out.push(b'{');
        for (index, pair) in table.pairs::<Value, Value>().enumerate() {
            let (key, value) = pair?;
            self.out.extend((index > 0).then_some(b','));
            match &key {
                Value::String(text) => self.string(&text.as_bytes()),
                Value::Integer(_) | Value::Number(_) => {
                    self.out.push(b'"');
                    self.number(&key)?;
                    self.out.push(b'"');
                }
                _ => return Err(self.refusal(key.type_name(), "table key must be a number or string")),
            }
            self.out.push(b':');
            self.value(&value, depth)?;
        }
        self.out.push(b'}');
        Ok(())
    }

    /// Its highest key, if it has any, and all are positive integers.
    fn array_length(&self, table: &Table) -> Result<Option<usize>> {
        let (mut length, mut items) = (0, 0);
        for pair in table.pairs::<Value, Value>() {
            let Some(index @ 1..) = pair?.0.as_usize() else { return Ok(None) };
            (length, items) = (length.max(index), items + 1);
        }
        if length > SPARSE_LENGTH.max(2 * items) {
            return Err(self.refusal("table", "excessively sparse array"));
        }
        Ok((length > 0).then_some(length))
    }

    fn number(&mut self, number: &Value) -> Result<()> {
        if number.as_number().is_some_and(|number| !number.is_finite()) {
            return Err(self.refusal("number", "must not be NaN or Inf"));
        }
        let text = self.numbers.format("%.14g", number);
        self.out.extend(text.ok_or_else(|| Error::MemoryError(OUT_OF_MEMORY.into()))?);
        Ok(())
    }

    fn string(&mut self, text: &[u8]) {
        self.out.push(b'"');
        for &byte in text {
            match super::decode::ESCAPES.iter().find(|(_, meant)| *meant == byte) {
                Some(&(letter, _)) => self.out.extend([b'\\', letter]),
                None if byte.is_ascii_control() => _ = write!(self.out, "\\u{byte:04x}"),
                None => self.out.push(byte),
            }
        }
        self.out.push(b'"');
    }

    fn refusal(&self, kind: &str, reason: &str) -> Error {
        located(self.lua, format_args!("Cannot serialise {kind}: {reason}"))
    }
}
