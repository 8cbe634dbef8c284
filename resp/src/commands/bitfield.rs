//! `BITFIELD`: integers of any width, at any place in a value.

use std::collections::BTreeMap;

use bytes::Bytes;
use loggos_kv::internal::{Action, Step};

use super::{
    args::{integer, keyword, syntax_error},
    bits::{bit, offset, writable},
};
use crate::{
    computation::{Computation, bytes_of},
    value::{Value, error},
};

struct Operation {
    field: Field,
    change: Option<Change>,
    overflow: Overflow,
}

#[derive(Clone, Copy)]
struct Field {
    place: u64,
    width: u32,
    is_signed: bool,
}

#[derive(Clone, Copy)]
enum Change {
    Set(i64),
    Add(i64),
}

#[derive(Clone, Copy)]
enum Overflow {
    Wrap,
    Saturate,
    Fail,
}

/// A value, with the bytes that have been changed in it.
struct Patched<'a> {
    value: &'a [u8],
    changed: BTreeMap<u64, u8>,
}

pub(super) fn bitfield(name: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let (key, operations) = (args[0].clone(), parse(&args[1..])?);
    let written = operations.iter().filter(|operation| operation.change.is_some());
    let last = written.map(|operation| operation.field.bits().end - 1).max();
    if last.is_some() && name.ends_with("_ro") {
        return Err(error("BITFIELD_RO only supports the GET subcommand"));
    }
    let last = last.map(writable).transpose()?;
    Ok(Computation::new(&args[..1], move |held, _| {
        let mut value = Patched { value: bytes_of(&held[0]), changed: BTreeMap::new() };
        // The value grows even if every change fails.
        value.changed.extend(
            last.map(|last| last / 8)
                .filter(|&index| index >= value.value.len() as u64)
                .map(|index| (index, 0)),
        );
        let replies =
            operations.iter().map(|it| it.apply(&mut value).map_or(Value::Null, Value::Integer)).collect();
        let changed = Vec::from_iter(value.changed);
        let write = |run: &[(u64, u8)]| {
            Step(
                key.clone(),
                Action::Splice { offset: Some(run[0].0), bytes: run.iter().map(|(_, byte)| *byte).collect() },
            )
        };
        (changed.chunk_by(|a, b| a.0 + 1 == b.0).map(write).collect(), Value::Array(replies))
    }))
}

fn parse(mut words: &[Bytes]) -> Result<Vec<Operation>, Value> {
    let (mut operations, mut overflow) = (Vec::new(), Overflow::Wrap);
    while let Some(word) = words.split_off_first() {
        let (field, change, rest) = match (&*keyword(word), words) {
            ("get", [kind, place, rest @ ..]) => (Field::parse(kind, place)?, None, rest),
            ("set", [kind, place, new, rest @ ..]) => {
                (Field::parse(kind, place)?, Some(Change::Set(integer(new)?)), rest)
            }
            ("incrby", [kind, place, by, rest @ ..]) => {
                (Field::parse(kind, place)?, Some(Change::Add(integer(by)?)), rest)
            }
            ("overflow", [how, rest @ ..]) => {
                overflow = match &*keyword(how) {
                    "wrap" => Overflow::Wrap,
                    "sat" => Overflow::Saturate,
                    "fail" => Overflow::Fail,
                    _ => return Err(error("Invalid OVERFLOW type specified")),
                };
                words = rest;
                continue;
            }
            _ => return Err(syntax_error()),
        };
        operations.push(Operation { field, change, overflow });
        words = rest;
    }
    Ok(operations)
}

impl Operation {
    /// Its reply, unless it fails for an overflow.
    fn apply(&self, value: &mut Patched<'_>) -> Option<i64> {
        let field = self.field;
        let old =
            field.wrap(field.bits().fold(0, |number, place| number << 1 | i128::from(value.bit(place))));
        let wanted = match self.change {
            None => return Some(old as i64),
            Some(Change::Set(new)) if field.is_signed => i128::from(new),
            Some(Change::Set(new)) => i128::from(new as u64),
            Some(Change::Add(by)) => old + i128::from(by),
        };
        let new = match self.overflow {
            Overflow::Wrap => field.wrap(wanted),
            Overflow::Saturate => wanted.clamp(field.least(), field.least() + (1 << field.width) - 1),
            Overflow::Fail => Some(wanted).filter(|&wanted| field.wrap(wanted) == wanted)?,
        };
        field.bits().rev().enumerate().for_each(|(shift, place)| value.set_bit(place, new >> shift & 1 == 1));
        Some(if matches!(self.change, Some(Change::Set(_))) { old } else { new } as i64)
    }
}

impl Field {
    /// Takes a type such as `i16`, and a place in bits, or after `#` in fields of that type.
    fn parse(kind: &[u8], place: &[u8]) -> Result<Self, Value> {
        let (is_signed, width) = match kind.split_first().map(|(sign, width)| (sign, integer(width))) {
            Some((b'i', Ok(width @ 1..=64))) => (true, width as u32),
            Some((b'u', Ok(width @ 1..=63))) => (false, width as u32),
            _ => {
                return Err(error(
                    "Invalid bitfield type. Use something like i16 u8. Note that u64 is not supported but i64 is.",
                ));
            }
        };
        let place =
            place.strip_prefix(b"#").map_or_else(|| offset(place, 1), |count| offset(count, width))?;
        Ok(Self { place, width, is_signed })
    }

    fn bits(self) -> std::ops::Range<u64> {
        self.place..self.place + u64::from(self.width)
    }

    fn least(self) -> i128 {
        if self.is_signed { -(1 << (self.width - 1)) } else { 0 }
    }

    /// The number in its range that has the same low bits.
    fn wrap(self, number: i128) -> i128 {
        (number - self.least()).rem_euclid(1 << self.width) + self.least()
    }
}

impl Patched<'_> {
    fn bit(&self, place: u64) -> bool {
        self.changed.get(&(place / 8)).map_or_else(|| bit(self.value, place), |&byte| bit(&[byte], place % 8))
    }

    fn set_bit(&mut self, place: u64, is_set: bool) {
        if self.bit(place) != is_set {
            let old = self.value.get((place / 8) as usize).copied().unwrap_or(0);
            *self.changed.entry(place / 8).or_insert(old) ^= 0x80 >> (place % 8);
        }
    }
}
