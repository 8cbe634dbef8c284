//! From JSON to Lua's values.

use mlua::{Error, Lua, Result, Value};

use crate::interpreter::{errors::located, replies::DEPTH};

/// The letters that may follow a backslash, and what each stands for.
pub(super) const ESCAPES: [(u8, u8); 8] = [
    (b'"', b'"'),
    (b'\\', b'\\'),
    (b'/', b'/'),
    (b'b', 8),
    (b'f', 12),
    (b'n', b'\n'),
    (b'r', b'\r'),
    (b't', b'\t'),
];

enum Token {
    /// One of `{}[]:,`, or 0 at the end.
    Mark(u8),
    Scalar(Value),
    /// With the reason.
    Invalid(&'static str),
}

struct Parser<'a> {
    lua: &'a Lua,
    text: &'a [u8],
    at: usize,
    /// Where the last token began, or went wrong.
    start: usize,
}

pub(super) fn decode(lua: &Lua, text: &[u8]) -> Result<Value> {
    if text.len() >= 2 && text[..2].contains(&0) {
        return Err(located(lua, "JSON parser does not support UTF-16 or UTF-32"));
    }
    let mut parser = Parser { lua, text, at: 0, start: 0 };
    let first = parser.token()?;
    let value = parser.value(first, 0)?;
    parser.expect(0, "the end").map(|()| value)
}

impl Parser<'_> {
    fn value(&mut self, token: Token, depth: usize) -> Result<Value> {
        let (is_object, end) = match token {
            Token::Scalar(value) => return Ok(value),
            Token::Mark(b'{') => (true, b'}'),
            Token::Mark(b'[') => (false, b']'),
            other => return Err(self.unexpected("value", &other)),
        };
        if depth >= DEPTH {
            let reason =
                format!("Found too many nested data structures ({}) at character {}", depth + 1, self.at);
            return Err(located(self.lua, reason));
        }
        let (table, mut token) = (self.lua.create_table()?, self.token()?);
        if matches!(token, Token::Mark(mark) if mark == end) {
            return Ok(Value::Table(table));
        }
        for index in 1.. {
            let mut key = Value::Integer(index);
            if is_object {
                let Token::Scalar(name @ Value::String(_)) = token else {
                    return Err(self.unexpected("object key string", &token));
                };
                self.expect(b':', "colon")?;
                (key, token) = (name, self.token()?);
            }
            table.raw_set(key, self.value(token, depth + 1)?)?;
            token = match self.token()? {
                Token::Mark(b',') => self.token()?,
                Token::Mark(mark) if mark == end => break,
                other => {
                    return Err(self.unexpected(
                        if is_object { "comma or object end" } else { "comma or array end" },
                        &other,
                    ));
                }
            };
        }
        Ok(Value::Table(table))
    }

    fn expect(&mut self, expected: u8, name: &str) -> Result<()> {
        match self.token()? {
            Token::Mark(mark) if mark == expected => Ok(()),
            other => Err(self.unexpected(name, &other)),
        }
    }

    fn token(&mut self) -> Result<Token> {
        self.at += self.text[self.at..].iter().take_while(|byte| b" \t\r\n".contains(byte)).count();
        self.start = self.at;
        let rest = &self.text[self.at..];
        for (word, value) in
            [("true", Value::Boolean(true)), ("false", Value::Boolean(false)), ("null", Value::NULL)]
        {
            if rest.starts_with(word.as_bytes()) {
                self.at += word.len();
                return Ok(Token::Scalar(value));
            }
        }
        match rest.first() {
            None | Some(0) => Ok(Token::Mark(0)),
            Some(&mark @ (b'{' | b'}' | b'[' | b']' | b':' | b',')) => {
                self.at += 1;
                Ok(Token::Mark(mark))
            }
            Some(b'"') => match self.string() {
                Ok(text) => Ok(Token::Scalar(Value::String(self.lua.create_string(text)?))),
                Err(reason) => {
                    self.start = self.at;
                    Ok(Token::Invalid(reason))
                }
            },
            Some(b'-' | b'+' | b'0'..=b'9') => Ok(self.number()?.unwrap_or(Token::Invalid("invalid number"))),
            Some(b'i' | b'I' | b'n' | b'N') => Ok(self.number()?.unwrap_or(Token::Invalid("invalid token"))),
            Some(_) => Ok(Token::Invalid("invalid token")),
        }
    }

    /// The longest that C would take, which may be hexadecimal, infinite or no number.
    fn number(&mut self) -> Result<Option<Token>> {
        let rest = &self.text[self.at..];
        let word =
            rest.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+-.".contains(byte)).count();
        for length in (1..=word).rev() {
            let text = Value::String(self.lua.create_string(&rest[..length])?);
            if let Some(number) = self.lua.coerce_number(text)? {
                self.at += length;
                return Ok(Some(Token::Scalar(Value::Number(number))));
            }
        }
        Ok(None)
    }

    fn string(&mut self) -> std::result::Result<Vec<u8>, &'static str> {
        let mut out = Vec::new();
        self.at += 1;
        loop {
            match self.text[self.at..] {
                [] | [0, ..] => return Err("unexpected end of string"),
                [b'"', ..] => break,
                [b'\\', b'u', ..] => {
                    let character = self.unicode().ok_or("invalid unicode escape code")?;
                    out.extend(character.encode_utf8(&mut [0; 4]).bytes());
                    self.at += 6 * character.len_utf16();
                }
                [b'\\', ref rest @ ..] => {
                    let escape = ESCAPES.iter().find(|(letter, _)| Some(letter) == rest.first());
                    out.push(escape.ok_or("invalid escape code")?.1);
                    self.at += 2;
                }
                [byte, ..] => {
                    out.push(byte);
                    self.at += 1;
                }
            }
        }
        self.at += 1;
        Ok(out)
    }

    /// The character of one `\u` escape, or of a pair.
    fn unicode(&self) -> Option<char> {
        let unit = |escape: &[u8]| {
            let digits = escape.strip_prefix(b"\\u")?;
            digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
        };
        char::decode_utf16(self.text[self.at..].chunks_exact(6).map_while(unit)).next()?.ok()
    }

    fn unexpected(&self, expected: &str, found: &Token) -> Error {
        let found = match found {
            Token::Mark(b'{') => "T_OBJ_BEGIN",
            Token::Mark(b'}') => "T_OBJ_END",
            Token::Mark(b'[') => "T_ARR_BEGIN",
            Token::Mark(b']') => "T_ARR_END",
            Token::Mark(b':') => "T_COLON",
            Token::Mark(b',') => "T_COMMA",
            Token::Mark(_) => "T_END",
            Token::Scalar(Value::String(_)) => "T_STRING",
            Token::Scalar(Value::Number(_)) => "T_NUMBER",
            Token::Scalar(Value::Boolean(_)) => "T_BOOLEAN",
            Token::Scalar(_) => "T_NULL",
            Token::Invalid(reason) => reason,
        };
        located(
            self.lua,
            format_args!("Expected {expected} but found {found} at character {}", self.start + 1),
        )
    }
}
