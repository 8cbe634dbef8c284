//! The `bit` library: operations on integers of 32 bits, as in LuaBitOp.

use mlua::{Lua, Result, Table, Variadic};

type Unary = fn(i32) -> i32;
type Binary<T> = fn(i32, T) -> i32;

/// The low 32 bits of the nearest integer.
fn to_bit(number: f64) -> i32 {
    (number + 6_755_399_441_055_744.0).to_bits() as i32
}

pub(crate) fn library(lua: &Lua) -> Result<Table> {
    let bit = lua.create_table()?;
    let unary: [(_, Unary); _] = [("tobit", |x| x), ("bnot", |x| !x), ("bswap", i32::swap_bytes)];
    for (name, apply) in unary {
        bit.set(name, lua.create_function(move |_, x| Ok(apply(to_bit(x))))?)?;
    }
    let folds: [(_, Binary<i32>); _] =
        [("band", |x, y| x & y), ("bor", |x, y| x | y), ("bxor", |x, y| x ^ y)];
    for (name, apply) in folds {
        let fold = move |_: &Lua, (first, rest): (f64, Variadic<f64>)| {
            Ok(rest.into_iter().map(to_bit).fold(to_bit(first), apply))
        };
        bit.set(name, lua.create_function(fold)?)?;
    }
    let shifts: [(_, Binary<u32>); _] = [
        ("lshift", |x, by| x << by),
        ("rshift", |x, by| (x as u32 >> by) as i32),
        ("arshift", |x, by| x >> by),
        ("rol", i32::rotate_left),
        ("ror", i32::rotate_right),
    ];
    for (name, apply) in shifts {
        bit.set(name, lua.create_function(move |_, (x, by)| Ok(apply(to_bit(x), to_bit(by) as u32 % 32)))?)?;
    }
    bit.set(
        "tohex",
        lua.create_function(|_, (x, digits): (f64, Option<f64>)| {
            Ok(to_hex(to_bit(x), digits.map_or(8, to_bit)))
        })?,
    )?;
    Ok(bit)
}

/// The last digits, in upper case if their number is negative.
fn to_hex(bits: i32, digits: i32) -> String {
    let all = if digits < 0 { format!("{bits:08X}") } else { format!("{bits:08x}") };
    all[8 - digits.unsigned_abs().min(8) as usize..].into()
}
