//! Sums of numbers that are stored as text.
//!
//! Fractions are added as Redis adds them on x86-64, with a 64-bit significand, but in software: every
//! replica must get the same digits, whatever its processor.

use rustc_apfloat::{Float, Round, Status, ieee::X87DoubleExtended as Extended};

use crate::transaction::Fault;

/// The longest texts that are taken for numbers.
const INTEGER_BYTES: usize = 20;
const FRACTION_BYTES: usize = 5119;
/// The digits of a fraction that count. Its significand holds about 19.
const SIGNIFICANT_DIGITS: usize = 100;

/// The integer that `text` is the one plain spelling of: no `+`, space or leading zero.
pub fn integer(text: &[u8]) -> Option<i64> {
    let is_plain = matches!(text, b"0" | [b'1'..=b'9', ..] | [b'-', b'1'..=b'9', ..]);
    as_text(text, INTEGER_BYTES).filter(|_| is_plain)?.parse().ok()
}

/// A missing value counts as 0.
pub(crate) fn add_integer(value: Option<&[u8]>, by: i64) -> Result<i64, Fault> {
    value.map_or(Some(0), integer).ok_or(Fault::NotAnInteger)?.checked_add(by).ok_or(Fault::Overflow)
}

/// The sum, rounded to 17 places, with no exponent and no trailing zero.
pub(crate) fn add_fraction(value: Option<&[u8]>, by: &[u8]) -> Result<String, Fault> {
    let (old, by) = fraction(value.unwrap_or(b"0")).zip(fraction(by)).ok_or(Fault::NotAFraction)?;
    let sum = Some((old + by).value).filter(|sum| sum.is_finite()).ok_or(Fault::NotFinite)?;
    let (significand, exponent) = (sum.to_bits() as u64, (sum.to_bits() >> 64 & 0x7fff) as i32 - 16446);
    let digits = match u32::try_from(exponent) {
        Ok(doublings) => whole(significand, doublings),
        Err(_) => with_places(significand, exponent.unsigned_abs()),
    };
    Ok(if sum.is_negative() && digits != "0" { format!("-{digits}") } else { digits })
}

/// The length comes first: a program may try a hundred thousand sums on one large value.
fn as_text(bytes: &[u8], longest: usize) -> Option<&str> {
    str::from_utf8(Some(bytes).filter(|bytes| bytes.len() <= longest)?).ok()
}

/// What C's `strtold` takes, but for NaN and for what is out of range.
fn fraction(text: &[u8]) -> Option<Extended> {
    let text = as_text(text, FRACTION_BYTES)?.to_ascii_lowercase();
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(&text);
    let spelled = match unsigned.strip_prefix("0x") {
        Some(hex) if !hex.contains('p') => format!("{text}p0"),
        Some(_) => text,
        None if matches!(unsigned, "inf" | "infinity") => return Some(Extended::INFINITY),
        None => text.parse().is_ok_and(|rough: f64| !rough.is_nan()).then(|| blunt(&text))?,
    };
    let parsed = Extended::from_str_r(&spelled, Round::NearestTiesToEven).ok()?;
    let has_vanished = parsed.value.is_zero() && parsed.status != Status::OK;
    (parsed.value.is_finite() && !has_vanished).then_some(parsed.value)
}

/// Zeroes all but the first significant digits. Thousands of them near a tie take long to round.
fn blunt(decimal: &str) -> String {
    let (mantissa, exponent) = decimal.split_at(decimal.find('e').unwrap_or(decimal.len()));
    let mut significant = 0;
    let digits = mantissa.chars().map(|c| {
        significant += usize::from(c.is_ascii_digit() && (significant > 0 || c != '0'));
        if significant > SIGNIFICANT_DIGITS && c != '.' { '0' } else { c }
    });
    digits.chain(exponent.chars()).collect()
}

fn whole(significand: u64, mut doublings: u32) -> String {
    const BASE: u128 = 10u128.pow(19);
    let (mut limbs, mut carry) = (Vec::<u128>::new(), u128::from(significand));
    while doublings > 0 || carry > 0 {
        if carry > 0 {
            limbs.push(carry % BASE);
            carry /= BASE;
            continue;
        }
        let shift = doublings.min(63);
        doublings -= shift;
        for limb in &mut limbs {
            carry += *limb << shift;
            (*limb, carry) = (carry % BASE, carry / BASE);
        }
    }
    String::from_iter(limbs.iter().rev().map(|limb| format!("{limb:019}"))).trim_start_matches('0').into()
}

fn with_places(significand: u64, halvings: u32) -> String {
    let (scaled, halvings) = (u128::from(significand) * 10u128.pow(17), halvings.min(127));
    // A tie goes to the even neighbour.
    let rounded = (scaled + (1 << (halvings - 1)) - 1 + (scaled >> halvings & 1)) >> halvings;
    let text = format!("{}.{:017}", rounded / 10u128.pow(17), rounded % 10u128.pow(17));
    text.trim_end_matches('0').trim_end_matches('.').into()
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn sums_have_the_digits_that_redis_gives() {
        for (value, by, sum) in [
            ("0.1", "0.2", Ok("0.3")),
            ("5.0e3", "2.0E2", Ok("5200")),
            ("1000", "1.8", Ok("1001.79999999999999999")),
            ("0x10", "-.5", Ok("15.5")),
            ("-1e-30", "0", Ok("0")),
            ("1e30", "0", Ok("1000000000000000000024696061952")),
            ("1", "-inf", Err(Fault::NotFinite)),
            ("1e4932", "1e4932", Err(Fault::NotFinite)),
            ("1e5000", "1", Err(Fault::NotAFraction)),
            ("1", "1e-5000", Err(Fault::NotAFraction)),
            (" 1", "1", Err(Fault::NotAFraction)),
            ("1", "nan", Err(Fault::NotAFraction)),
        ] {
            assert_eq!(add_fraction(Some(value.as_bytes()), by.as_bytes()), sum.map(String::from), "{value}");
        }
    }

    proptest! {
        #[test]
        fn a_double_prints_as_rust_prints_it(number in any::<f64>().prop_map(f64::abs), small in 0.0..1e6) {
            for number in [number, small] {
                let (exact, rounded) = (format!("{number:.800e}"), format!("{number:.17}"));
                let expected = rounded.trim_end_matches('0').trim_end_matches('.');
                prop_assert_eq!(add_fraction(None, exact.as_bytes()), Ok(expected.into()));
            }
        }

        #[test]
        fn only_numbers_are_taken(text in "[-+]?(0x)?[-+.ep0-9a]{0,24}") {
            let is_number = add_fraction(None, text.as_bytes()).is_ok();
            prop_assert!(!is_number || text.contains("0x") || text.parse::<f64>().is_ok());
        }
    }
}
