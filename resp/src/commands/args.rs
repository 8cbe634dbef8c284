//! What the commands share in reading their arguments.

use bytes::Bytes;
use loggos_kv::internal::{self, Fault};

use crate::value::{Value, error, error_about, excerpt};

/// The arguments of a command that describes the server. Its reply is far larger than they are.
const ARGUMENTS: usize = 64;

pub(super) fn is(word: &[u8], name: &str) -> bool {
    word.eq_ignore_ascii_case(name.as_bytes())
}

/// An option or a subcommand, for matching. What is too long to be one is empty.
pub(super) fn keyword(word: &[u8]) -> String {
    str::from_utf8(word).ok().filter(|word| word.len() <= 16).unwrap_or_default().to_ascii_lowercase()
}

pub(super) fn integer(word: &[u8]) -> Result<i64, Value> {
    internal::integer(word).ok_or_else(|| Fault::NotAnInteger.into())
}

/// Checks that a number is that of the only database.
pub(super) fn database(word: &[u8]) -> Result<(), Value> {
    match integer(word)? {
        0 => Ok(()),
        _ => Err(error("DB index is out of range")),
    }
}

pub(super) fn syntax_error() -> Value {
    error("syntax error")
}

pub(super) fn wrong_count(name: &str) -> Value {
    error(format!("wrong number of arguments for '{name}' command"))
}

/// The error for a subcommand that is not one of the `known`, or has the wrong number of arguments.
pub(super) fn wrong_subcommand(name: &str, word: &[u8], known: &[&str]) -> Value {
    match known.iter().find(|known| is(word, known)) {
        Some(known) => wrong_count(&format!("{name}|{known}")),
        None => {
            let (name, known) = (name.to_uppercase(), known.join(", ").to_uppercase());
            error_about("unknown subcommand '", excerpt(word, 128), &format!("'. {name} has only {known}."))
        }
    }
}

pub(super) fn few(args: &[Bytes]) -> Result<&[Bytes], Value> {
    if args.len() <= ARGUMENTS {
        Ok(args)
    } else {
        Err(error(format!("the command takes at most {ARGUMENTS} arguments")))
    }
}
