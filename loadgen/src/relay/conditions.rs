//! What the network between the nodes is like, and how `--net` spells it.

use std::{fmt, ops::RangeInclusive, str::FromStr, time::Duration};

use anyhow::{Context, bail, ensure};

/// The longest round trip, and the most jitter.
const DELAY_MAX: Duration = Duration::from_secs(10);
/// In bits a second.
const RATES: RangeInclusive<u64> = 1_000..=1_000_000_000_000;
/// QUIC needs datagrams of 1,200 bytes.
const MTUS: RangeInclusive<u16> = 1228..=u16::MAX;

const NANOSECONDS: &[(&str, f64)] = &[("s", 1e9), ("ms", 1e6), ("us", 1e3), ("µs", 1e3)];
const BITS: &[(&str, f64)] = &[("Gbit", 1e9), ("Mbit", 1e6), ("kbit", 1e3)];

/// What happens to the datagrams that a node sends. The default is a perfect network.
///
/// It is written as `rtt=50ms,jitter=10ms,loss=1%,rate=100Mbit,mtu=1500`, with any of the keys in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Conditions {
    /// The round trip, up to 10 s. A datagram is delayed by half of it.
    pub rtt: Duration,
    /// Each datagram's delay varies uniformly by so much either way, but is never negative. Up to 10 s.
    pub jitter: Duration,
    /// The chance that a datagram is lost, from 0 to 1.
    pub loss: f64,
    /// The bits a second that a node may send to all its peers together, with IP and UDP headers. At least
    /// 1,000.
    pub rate: Option<u64>,
    /// The largest IP packet that gets through.
    pub mtu: Option<u16>,
}

impl Conditions {
    /// The same, with the times and the rate within their limits. The fields are public, so they may not be.
    pub(super) fn clamped(self) -> Self {
        let rate = self.rate.map(|rate| rate.clamp(*RATES.start(), *RATES.end()));
        Self { rtt: self.rtt.min(DELAY_MAX), jitter: self.jitter.min(DELAY_MAX), rate, ..self }
    }

    fn set(&mut self, key: &str, value: &str) -> anyhow::Result<()> {
        let expected = |what| format!("{key} must be {what}, not {value:?}");
        let time = || delay(value).with_context(|| expected("a time from 0s to 10s, such as 50ms or 200us"));
        match key {
            "rtt" => self.rtt = time()?,
            "jitter" => self.jitter = time()?,
            "loss" => {
                let percent = quantity(value, &[("%", 1.0)]).filter(|&percent| percent <= 100.0);
                self.loss = percent.with_context(|| expected("from 0% to 100%, such as 0.5%"))? / 100.0;
            }
            "rate" => {
                let rate =
                    quantity(value, BITS).map(|bits| bits.round() as u64).filter(|it| RATES.contains(it));
                self.rate = Some(rate.with_context(|| expected("from 1kbit to 1000Gbit, such as 100Mbit"))?);
            }
            "mtu" => {
                let mtu = value.parse().ok().filter(|mtu| MTUS.contains(mtu));
                let range = "a number of bytes from 1228, the least that QUIC can use, to 65535";
                self.mtu = Some(mtu.with_context(|| expected(range))?);
            }
            _ => bail!("unknown key {key:?}: the keys are rtt, jitter, loss, rate and mtu"),
        }
        Ok(())
    }
}

impl FromStr for Conditions {
    type Err = anyhow::Error;

    fn from_str(text: &str) -> anyhow::Result<Self> {
        let (mut conditions, mut keys) = (Self::default(), Vec::new());
        for pair in text.split_terminator(',') {
            let (key, value) = pair
                .split_once('=')
                .with_context(|| format!("expected KEY=VALUE, such as rtt=50ms, not {pair:?}"))?;
            let key = key.trim();
            ensure!(!keys.contains(&key), "{key} is given twice");
            conditions.set(key, value.trim())?;
            keys.push(key);
        }
        Ok(conditions)
    }
}

impl fmt::Display for Conditions {
    /// It always has the round trip, and of the rest, what is not perfect.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let milliseconds = |time: Duration| time.as_nanos() as f64 / 1e6;
        write!(out, "rtt={}ms", milliseconds(self.rtt))?;
        if !self.jitter.is_zero() {
            write!(out, ",jitter={}ms", milliseconds(self.jitter))?;
        }
        if self.loss > 0.0 {
            // Rounded, or 7% would come out as 7.000000000000001%.
            write!(out, ",loss={}%", (self.loss * 1e12).round() / 1e10)?;
        }
        if let Some(rate) = self.rate.map(|rate| rate as f64) {
            let (unit, bits) = BITS.iter().find(|(_, bits)| rate >= *bits).unwrap_or(&BITS[BITS.len() - 1]);
            write!(out, ",rate={}{unit}", rate / bits)?;
        }
        if let Some(mtu) = self.mtu {
            write!(out, ",mtu={mtu}")?;
        }
        Ok(())
    }
}

fn delay(text: &str) -> Option<Duration> {
    let nanoseconds = quantity(text, NANOSECONDS)?.round() as u64;
    Some(Duration::from_nanos(nanoseconds)).filter(|&delay| delay <= DELAY_MAX)
}

/// A decimal number without a sign, times what its unit stands for. Only zero needs no unit.
fn quantity(text: &str, units: &[(&str, f64)]) -> Option<f64> {
    let unit = text.trim_start_matches(|it: char| it.is_ascii_digit() || it == '.');
    let number: f64 = text[..text.len() - unit.len()].parse().ok()?;
    if number == 0.0 && unit.is_empty() {
        return Some(0.0);
    }
    units.iter().find(|(name, _)| name.eq_ignore_ascii_case(unit)).map(|(_, scale)| number * scale)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_key_sets_its_field() {
        let expected = Conditions {
            rtt: Duration::from_millis(50),
            jitter: Duration::from_millis(10),
            loss: 0.01,
            rate: Some(100_000_000),
            mtu: Some(1500),
        };
        let text = "rtt=50ms,jitter=10ms,loss=1%,rate=100Mbit,mtu=1500";
        assert_eq!((text.parse::<Conditions>().unwrap(), expected.to_string()), (expected, text.into()));
    }

    #[test]
    fn keys_are_optional_and_what_is_shown_reads_back() {
        for (text, shown) in [
            ("", "rtt=0ms"),
            ("loss=0,jitter=0,rtt=0", "rtt=0ms"),
            ("mtu=1228, rtt=200us", "rtt=0.2ms,mtu=1228"),
            ("rate=2500MBIT,rtt=0.2ms", "rtt=0.2ms,rate=2.5Gbit"),
            ("rate=1kbit,loss=7%,jitter=10s", "rtt=0ms,jitter=10000ms,loss=7%,rate=1kbit"),
            ("loss=0.001%", "rtt=0ms,loss=0.001%"),
        ] {
            let conditions: Conditions = text.parse().unwrap();
            assert_eq!((conditions.to_string(), shown.parse().unwrap()), (shown.into(), conditions));
        }
    }

    #[test]
    fn a_bad_value_names_its_key() {
        let huge = "9".repeat(400);
        for (key, unit) in [("rtt", "ms"), ("jitter", "s"), ("loss", "%"), ("rate", "Mbit"), ("mtu", "")] {
            let numbers = ["", "-1", "NaN", "inf", "1e3", "1.2.3", ".", "é", "99999999", &huge];
            let values = numbers.map(|number| format!("{number}{unit}"));
            for value in values.iter().map(String::as_str).chain(["5", "5 parsecs"]) {
                let error = format!("{key}={value}").parse::<Conditions>().unwrap_err().to_string();
                assert!(error.starts_with(&format!("{key} must be ")), "{error}");
            }
        }
    }

    #[test]
    fn a_bad_list_says_what_is_wrong() {
        for (text, complaint) in [
            ("mtu=1227", "the least that QUIC can use"),
            ("rate=0", "from 1kbit"),
            ("loss=100.1%", "to 100%"),
            ("rtt=1ms,rtt=1ms", "rtt is given twice"),
            ("delay=1ms", "unknown key \"delay\""),
            ("rtt", "expected KEY=VALUE"),
            ("rtt=1ms,,loss=1%", "expected KEY=VALUE"),
        ] {
            let error = text.parse::<Conditions>().unwrap_err().to_string();
            assert!(error.contains(complaint), "{error}");
        }
    }
}
