//! Replies, in RESP2 and RESP3.

use std::fmt::{Display, Write};

use bytes::{Bytes, BytesMut};
use loggos_kv::{Cause, Error, internal::Fault};

#[derive(Clone, Debug)]
pub(crate) enum Value {
    Status(&'static str),
    /// It starts with its code.
    Error(Vec<u8>),
    Integer(i64),
    Bulk(Bytes),
    /// Meant for people.
    Text(String),
    Null,
    NullArray,
    Array(Vec<Value>),
    Map(Vec<(&'static str, Value)>),
    /// In RESP2 and in RESP3.
    Encoded(Box<[Bytes; 2]>),
}

/// The code of a command that did not happen for a reason which may pass.
pub(crate) const TRY_AGAIN: &str = "TRYAGAIN";
pub(crate) const OK: Value = Value::Status("OK");

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) enum Protocol {
    #[default]
    Resp2 = 2,
    Resp3 = 3,
}

/// An error with the general code.
pub(crate) fn error(reason: impl Display) -> Value {
    Value::Error(format!("ERR {reason}").into())
}

/// The same around something that the client sent, of which it repeats only the start.
pub(crate) fn error_about(before: &str, word: &[u8], after: &str) -> Value {
    Value::Error([b"ERR ", before.as_bytes(), excerpt(word, 4096), after.as_bytes()].concat())
}

pub(crate) fn excerpt(word: &[u8], length: usize) -> &[u8] {
    &word[..word.iter().take(length).take_while(|&&byte| byte != 0).count()]
}

impl Value {
    /// About the memory that it takes.
    pub(crate) fn size(&self) -> usize {
        size_of::<Self>()
            + match self {
                Self::Bulk(bytes) => bytes.len(),
                Self::Encoded(both) => both[0].len().max(both[1].len()),
                Self::Error(text) => text.len(),
                Self::Text(text) => text.len(),
                Self::Array(items) => items.iter().map(Self::size).sum(),
                Self::Map(pairs) => pairs.iter().map(|(_, value)| value.size()).sum(),
                _ => 0,
            }
    }

    /// The same, in this protocol whatever the connection's.
    pub(crate) fn always_in(&self, protocol: Protocol) -> Self {
        let mut bytes = BytesMut::new();
        self.encode(protocol, &mut bytes);
        let bytes = bytes.freeze();
        Self::Encoded([bytes.clone(), bytes].into())
    }

    pub(crate) fn encode(&self, protocol: Protocol, out: &mut BytesMut) {
        let mut line = |kind: char, rest: &dyn Display| _ = write!(out, "{kind}{rest}\r\n");
        match (self, protocol) {
            (Self::Status(text), _) => {
                for part in ["+", text, "\r\n"] {
                    out.extend_from_slice(part.as_bytes());
                }
            }
            (Self::Error(text), _) => {
                // A line break from a client's own words would pass for the end of this reply.
                let is_break = |byte: &&u8| matches!(byte, b'\r' | b'\n');
                let trimmed = &text[..text.len() - text.iter().rev().take_while(is_break).count()];
                let flat = trimmed.iter().map(|byte| if is_break(&byte) { b' ' } else { *byte });
                out.extend([b'-'].into_iter().chain(flat).chain(*b"\r\n"));
            }
            (Self::Encoded(both), _) => {
                out.extend_from_slice(&both[usize::from(protocol == Protocol::Resp3)])
            }
            (Self::Integer(number), _) => line(':', number),
            (Self::Bulk(bytes), _) => {
                line('$', &bytes.len());
                out.extend_from_slice(bytes);
                out.extend_from_slice(b"\r\n");
            }
            (Self::Text(text), Protocol::Resp2) => line('$', &format_args!("{}\r\n{text}", text.len())),
            (Self::Text(text), Protocol::Resp3) => {
                line('=', &format_args!("{}\r\ntxt:{text}", text.len() + 4))
            }
            (Self::Null, Protocol::Resp2) => line('$', &-1),
            (Self::NullArray, Protocol::Resp2) => line('*', &-1),
            (Self::Null | Self::NullArray, Protocol::Resp3) => line('_', &""),
            (Self::Array(items), _) => {
                line('*', &items.len());
                for item in items.iter() {
                    item.encode(protocol, out);
                }
            }
            (Self::Map(pairs), _) => {
                if protocol == Protocol::Resp3 {
                    line('%', &pairs.len())
                } else {
                    line('*', &(2 * pairs.len()))
                }
                for (name, value) in pairs {
                    Self::from(*name).encode(protocol, out);
                    value.encode(protocol, out);
                }
            }
        }
    }
}

impl From<&'static str> for Value {
    fn from(text: &'static str) -> Self {
        Self::Bulk(text.into())
    }
}

impl From<bool> for Value {
    fn from(is_so: bool) -> Self {
        Self::Integer(is_so.into())
    }
}

impl From<Fault> for Value {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::NotAnInteger => error("value is not an integer or out of range"),
            Fault::Overflow => error("increment or decrement would overflow"),
            Fault::NotAFraction => error("value is not a valid float"),
            Fault::NotFinite => error("increment would produce NaN or Infinity"),
            Fault::ValueTooLong => error("string exceeds maximum allowed size (proto-max-bulk-len)"),
            Fault::TooLarge => error(fault),
        }
    }
}

impl From<Error> for Value {
    fn from(failure: Error) -> Self {
        let code = match failure {
            Error::OutcomeUnknown(_) => "UNKNOWN",
            Error::DidNotHappen(Cause::OverQuota(_)) => "OOM",
            Error::DidNotHappen(Cause::Invalid(_)) => "ERR",
            Error::DidNotHappen(_) => TRY_AGAIN,
        };
        Self::Error(format!("{code} {failure}").into())
    }
}
