//! The commands on the bits of a value. Bit 0 is the highest of the first byte.

use std::ops::RangeInclusive;

use bytes::Bytes;
use loggos_kv::{
    VALUE_BYTES,
    internal::{Action, Expiry, Fault, Step},
};

use super::args::{integer, is, keyword, syntax_error};
use crate::{
    computation::{Computation, bytes_of},
    value::{Value, error},
};

/// The bits that Redis can address. Beyond the longest value they can be read, as zeros.
const BITS: u64 = 1 << 32;

/// A part of a value, whose ends count from the back if they are negative.
#[derive(Clone, Copy)]
struct Span {
    first: i64,
    last: i64,
    is_in_bits: bool,
}

const WHOLE: Span = Span { first: 0, last: -1, is_in_bits: false };

pub(super) fn bit(value: &[u8], place: u64) -> bool {
    value.get((place / 8) as usize).is_some_and(|byte| byte & 0x80 >> (place % 8) != 0)
}

/// The place of a bit, which is given in `units`.
pub(super) fn offset(word: &[u8], units: u32) -> Result<u64, Value> {
    let place = integer(word).ok().and_then(|count| u64::try_from(count).ok()?.checked_mul(units.into()));
    place.filter(|&place| place < BITS).ok_or_else(|| error("bit offset is not an integer or out of range"))
}

/// Checks that a value can be long enough to have this bit.
pub(super) fn writable(place: u64) -> Result<u64, Value> {
    if place / 8 < VALUE_BYTES as u64 { Ok(place) } else { Err(Fault::ValueTooLong.into()) }
}

pub(super) fn getbit(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let place = offset(&args[1], 1)?;
    Ok(Computation::reading(&args[0], move |value| bit(value.unwrap_or_default(), place).into()))
}

pub(super) fn setbit(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let (key, place) = (args[0].clone(), offset(&args[1], 1)?);
    let Ok(new @ 0..=1) = integer(&args[2]) else {
        return Err(error("bit is not an integer or out of range"));
    };
    let (index, mask) = (writable(place)? / 8, 0x80 >> (place % 8));
    Ok(Computation::new(&args[..1], move |held, _| {
        let old = bytes_of(&held[0]).get(index as usize).copied();
        let byte = if new == 1 { old.unwrap_or(0) | mask } else { old.unwrap_or(0) & !mask };
        let write = Step(key.clone(), Action::Splice { offset: Some(index), bytes: vec![byte].into() });
        (Vec::from_iter((old != Some(byte)).then_some(write)), (old.unwrap_or(0) & mask != 0).into())
    }))
}

/// Redis looks at the other arguments only once it has found the key.
pub(super) fn bitcount(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let span = match &args[1..] {
        [] => Ok(WHOLE),
        [first, last, unit @ ..] if unit.len() <= 1 => {
            integer(first).and_then(|first| match integer(last)? {
                last if last < first && first < 0 => Ok(Span { first: 1, last: 0, is_in_bits: false }),
                last => Ok(Span { first, last, is_in_bits: is_in_bits(unit)? }),
            })
        }
        _ => Err(syntax_error()),
    };
    Ok(Computation::reading(&args[0], move |value| match (value, &span) {
        (None, _) => Value::Integer(0),
        (Some(value), Ok(span)) => Value::Integer(
            masked(value, span.bits(value), true).map(|(_, byte)| i64::from(byte.count_ones())).sum(),
        ),
        (_, Err(refusal)) => refusal.clone(),
    }))
}

pub(super) fn bitpos(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let wanted @ 0..=1 = integer(&args[1])? else { return Err(error("The bit argument must be 1 or 0.")) };
    let has_end = args.len() > 3;
    let span = match &args[2..] {
        [] => Ok(WHOLE),
        [first] => integer(first).map(|first| Span { first, ..WHOLE }),
        [first, last, unit @ ..] if unit.len() <= 1 => integer(first)
            .and_then(|first| Ok(Span { first, is_in_bits: is_in_bits(unit)?, last: integer(last)? })),
        _ => Err(syntax_error()),
    };
    Ok(Computation::reading(&args[0], move |value| match (value, &span) {
        (None, _) => Value::Integer(-wanted),
        (Some(value), Ok(span)) => {
            let bits = span.bits(value);
            // With no end given, the value counts as followed by zeros.
            let beyond = (wanted == 0 && !has_end && !bits.is_empty()).then_some(bits.end() + 1);
            let found = masked(value, bits, wanted == 1).find(|(_, byte)| *byte != 0);
            Value::Integer(
                found.map(|(start, byte)| start + i64::from(byte.leading_zeros())).or(beyond).unwrap_or(-1),
            )
        }
        (_, Err(refusal)) => refusal.clone(),
    }))
}

pub(super) fn bitop(_: &str, args: &[Bytes]) -> Result<Computation, Value> {
    let (start, combine): (u8, fn(u8, u8) -> u8) = match &*keyword(&args[0]) {
        "and" => (0xff, |a, b| a & b),
        "or" => (0, |a, b| a | b),
        "xor" => (0, |a, b| a ^ b),
        "not" if args.len() == 3 => (0xff, |a, b| a ^ b),
        "not" => return Err(error("BITOP NOT must be called with a single source key.")),
        _ => return Err(syntax_error()),
    };
    // A key that is named twice cancels out in XOR, and adds nothing otherwise. So the work is bounded by the data.
    let (target, mut sources) = (args[1].clone(), args[2..].to_vec());
    sources.sort_unstable();
    let is_xor = is(&args[0], "xor");
    let (keys, counts): (Vec<_>, Vec<_>) =
        sources.chunk_by(Bytes::eq).map(|same| (same[0].clone(), !is_xor || same.len() % 2 == 1)).unzip();
    Ok(Computation::new(&keys, move |held, _| {
        let lengths = || held.iter().map(|held| bytes_of(held).len());
        let mut result = vec![start; lengths().max().unwrap_or(0)];
        for (held, _) in held.iter().zip(&counts).filter(|(_, counts)| **counts) {
            result.iter_mut().zip(bytes_of(held)).for_each(|(byte, &other)| *byte = combine(*byte, other));
        }
        // A shorter value is followed by zeros.
        result[lengths().min().unwrap_or(0)..].iter_mut().for_each(|byte| *byte = combine(*byte, 0));
        let length = Value::Integer(result.len() as i64);
        let write =
            if result.is_empty() { Action::Delete } else { Action::Put(result.into(), Expiry::Never) };
        (vec![Step(target.clone(), write)], length)
    }))
}

impl Span {
    /// The bits of `value` that lie in it.
    fn bits(self, value: &[u8]) -> RangeInclusive<i64> {
        let unit = if self.is_in_bits { 1 } else { 8 };
        let length = value.len() as i64 * 8 / unit;
        let [first, last] =
            [self.first, self.last].map(|end| if end < 0 { (length + end).max(0) } else { end });
        first.min(length) * unit..=(last.min(length - 1) + 1) * unit - 1
    }
}

/// Each byte that has some of these `bits`, with the place of its first. It has ones just where those are as `wanted`.
fn masked(value: &[u8], bits: RangeInclusive<i64>, wanted: bool) -> impl Iterator<Item = (i64, u8)> {
    let (first, last) = (*bits.start(), *bits.end());
    let bytes = if bits.is_empty() { &[] } else { &value[first as usize / 8..=last as usize / 8] };
    (first / 8 * 8..).step_by(8).zip(bytes).map(move |(start, &byte)| {
        let mask = 0xff >> (first - start).max(0) & 0xff << (start + 7 - last).max(0);
        (start, mask & if wanted { byte } else { !byte })
    })
}

fn is_in_bits(unit: &[Bytes]) -> Result<bool, Value> {
    match unit.first().map(|word| keyword(word)).as_deref() {
        None | Some("byte") => Ok(false),
        Some("bit") => Ok(true),
        _ => Err(syntax_error()),
    }
}
