//! Redis's conversions between replies and Lua's values.

use std::io::Write;

use mlua::{Function, Lua, LuaString, Result, Table, Value};

use crate::REPLY_BYTES;

/// How deep tables may lie within each other.
pub(crate) const DEPTH: usize = 1000;
/// What an error repeats of a script's text.
const ERROR_BYTES: usize = 64 << 10;

/// Writes numbers as C does, by Lua's own `string.format`.
#[derive(Clone)]
pub(crate) struct Numbers(pub(crate) Function);

/// A reply has more than [`REPLY_BYTES`].
pub(crate) struct TooLong;

struct Encoder<'a> {
    out: Vec<u8>,
    /// Whether the client speaks RESP3.
    is_resp3: bool,
    /// Whether the script does, and so means a Boolean by `true` and `false`.
    has_booleans: bool,
    numbers: &'a Numbers,
}

impl Numbers {
    /// With all its digits, if it is a number.
    pub(crate) fn exact(&self, value: &Value) -> Option<Vec<u8>> {
        self.format("%.17g", value)
    }

    pub(crate) fn format(&self, format: &str, value: &Value) -> Option<Vec<u8>> {
        let number = Some(value).filter(|value| value.is_number() || value.is_integer())?;
        self.0.call::<LuaString>((format, number)).ok().map(|text| text.as_bytes().to_vec())
    }
}

/// Takes the reply at the front of `bytes`, which the node has encoded.
pub(crate) fn decode(lua: &Lua, bytes: &mut &[u8]) -> Result<Value> {
    let end = bytes.windows(2).position(|pair| pair == b"\r\n").expect("a reply has a line");
    let (kind, line) = (bytes[0], &bytes[1..end]);
    *bytes = &bytes[end + 2..];
    let number = str::from_utf8(line).ok().and_then(|line| line.parse::<i64>().ok()).unwrap_or_default();
    let string = |text: &[u8]| lua.create_string(text).map(Value::String);
    let tagged = |name: &str, value| lua.create_table_from([(name, value)]).map(Value::Table);
    match kind {
        b'+' => tagged("ok", string(line)?),
        b'-' => tagged("err", string(line)?),
        b':' => Ok(Value::Number(number as f64)),
        b'$' | b'*' if number < 0 => Ok(Value::Boolean(false)),
        b'$' | b'=' => {
            let text = &bytes[..number as usize];
            *bytes = &bytes[text.len() + 2..];
            if kind == b'$' {
                return string(text);
            }
            let fields = [("format", string(&text[..3])?), ("string", string(&text[4..])?)];
            tagged("verbatim_string", Value::Table(lua.create_table_from(fields)?))
        }
        b'*' => {
            let items = lua.create_table()?;
            (1..=number).try_for_each(|index| items.raw_set(index, decode(lua, bytes)?))?;
            Ok(Value::Table(items))
        }
        b'%' => {
            let map = lua.create_table()?;
            (0..number).try_for_each(|_| map.raw_set(decode(lua, bytes)?, decode(lua, bytes)?))?;
            tagged("map", Value::Table(map))
        }
        _ => Ok(Value::Nil),
    }
}

/// The reply for what a script has returned.
pub(crate) fn encode(
    value: &Value,
    is_resp3: bool,
    has_booleans: bool,
    numbers: &Numbers,
) -> std::result::Result<Vec<u8>, TooLong> {
    let mut encoder = Encoder { out: Vec::new(), is_resp3, has_booleans, numbers };
    encoder.value(value, 0).map(|()| encoder.out)
}

/// An error reply.
pub(crate) fn error(text: &[u8]) -> Vec<u8> {
    let text = &text[..text.len().min(ERROR_BYTES)];
    let breaks = text.iter().rev().take_while(|byte| b"\r\n".contains(byte)).count();
    line(b'-', &text[..text.len() - breaks])
}

/// A line break in a script's text would pass for the end of the reply.
fn line(kind: u8, text: &[u8]) -> Vec<u8> {
    let text = text
        .iter()
        .take_while(|&&byte| byte != 0)
        .map(|&byte| if b"\r\n".contains(&byte) { b' ' } else { byte });
    [kind].into_iter().chain(text).chain(*b"\r\n").collect()
}

impl Encoder<'_> {
    fn value(&mut self, value: &Value, depth: usize) -> std::result::Result<(), TooLong> {
        match value {
            _ if depth > DEPTH => self.out.extend(error(b"ERR reached lua stack limit")),
            Value::String(text) => self.bulk('$', &text.as_bytes()),
            Value::Boolean(is_true) if self.has_booleans && self.is_resp3 => {
                self.head('#', if *is_true { 't' } else { 'f' })
            }
            Value::Boolean(is_true) if self.has_booleans || *is_true => self.head(':', u8::from(*is_true)),
            Value::Integer(number) => self.head(':', truncate(*number as f64)),
            Value::Number(number) => self.head(':', truncate(*number)),
            Value::Table(table) => self.table(table, depth + 1)?,
            _ if self.is_resp3 => self.head('_', ""),
            _ => self.head('$', -1),
        }
        if self.out.len() <= REPLY_BYTES { Ok(()) } else { Err(TooLong) }
    }

    /// A table stands for an array, unless it has the field of some other kind of reply.
    fn table(&mut self, table: &Table, depth: usize) -> std::result::Result<(), TooLong> {
        let field = |table: &Table, name: &str| table.raw_get(name).unwrap_or(Value::Nil);
        let text =
            |table: &Table, name: &str| field(table, name).as_string().map(|text| text.as_bytes().to_vec());
        let verbatim = |table: &Table| text(table, "format").zip(text(table, "string"));
        if let Some(text) = text(table, "err") {
            self.out.extend(error(&text));
        } else if let Some(text) = text(table, "ok") {
            self.out.extend(line(b'+', &text));
        } else if let Some(number) = self.numbers.exact(&field(table, "double")) {
            self.line_or_bulk(b',', &number);
        } else if let Some(number) = text(table, "big_number") {
            self.line_or_bulk(b'(', &number);
        } else if let Some((mut format, text)) = field(table, "verbatim_string").as_table().and_then(verbatim)
        {
            format.resize(3, b' ');
            if self.is_resp3 {
                self.bulk('=', &[&format[..], b":", &text].concat())
            } else {
                self.bulk('$', &text)
            }
        } else if let Value::Table(map) = field(table, "map") {
            let count = map.pairs::<Value, Value>().count();
            if self.is_resp3 {
                self.head('%', count)
            } else {
                self.head('*', 2 * count)
            }
            self.items(map.pairs().flatten().flat_map(|(key, value)| [key, value]), 2 * count, depth)?;
        } else if let Value::Table(set) = field(table, "set") {
            let count = set.pairs::<Value, Value>().count();
            self.head(if self.is_resp3 { '~' } else { '*' }, count);
            self.items(set.pairs::<_, Value>().flatten().map(|(key, _)| key), count, depth)?;
        } else {
            let count = table.sequence_values::<Value>().count();
            self.head('*', count);
            self.items(table.sequence_values().flatten(), count, depth)?;
        }
        Ok(())
    }

    /// Just `count` of them, even if the script's memory has run out.
    fn items(
        &mut self,
        mut items: impl Iterator<Item = Value>,
        count: usize,
        depth: usize,
    ) -> std::result::Result<(), TooLong> {
        (0..count).try_for_each(|_| self.value(&items.next().ok_or(TooLong)?, depth))
    }

    fn line_or_bulk(&mut self, kind: u8, text: &[u8]) {
        let line = line(kind, text);
        if self.is_resp3 { self.out.extend(line) } else { self.bulk('$', &line[1..line.len() - 2]) }
    }

    fn bulk(&mut self, kind: char, bytes: &[u8]) {
        self.head(kind, bytes.len());
        self.out.extend([bytes, b"\r\n"].concat());
    }

    fn head(&mut self, kind: char, rest: impl std::fmt::Display) {
        let _ = write!(self.out, "{kind}{rest}\r\n");
    }
}

/// As C does on x86-64.
fn truncate(number: f64) -> i64 {
    if number.abs() < i64::MAX as f64 { number as i64 } else { i64::MIN }
}
