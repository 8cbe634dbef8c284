//! One figure, as each round found it.

use std::{fmt, ops::Div};

use indicatif::HumanCount;
use loadgen::Report;

#[derive(Clone)]
pub(crate) struct Sample(Vec<f64>);

impl FromIterator<f64> for Sample {
    fn from_iter<I: IntoIterator<Item = f64>>(rounds: I) -> Self {
        Self(rounds.into_iter().collect())
    }
}

impl Sample {
    /// One `figure` of each round. One that is unknown is not a number, and shows as `?`.
    pub(crate) fn of<R>(rounds: &[R], figure: impl Fn(&R) -> Option<f64>) -> Self {
        rounds.iter().map(|round| figure(round).unwrap_or(f64::NAN)).collect()
    }

    pub(crate) fn rate(rounds: &[Report]) -> Self {
        rounds.iter().map(|report| report.ops_per_sec as f64).collect()
    }

    pub(crate) fn p50_ms(rounds: &[Report]) -> Self {
        rounds.iter().map(|report| report.p50_us as f64 / 1000.0).collect()
    }

    pub(crate) fn p99_ms(rounds: &[Report]) -> Self {
        rounds.iter().map(|report| report.p99_us as f64 / 1000.0).collect()
    }

    pub(crate) fn median(&self) -> f64 {
        let sorted = self.sorted();
        sorted[(sorted.len() - 1) / 2].midpoint(sorted[sorted.len() / 2])
    }

    pub(crate) fn least(&self) -> f64 {
        self.sorted()[0]
    }

    pub(crate) fn most(&self) -> f64 {
        self.sorted()[self.0.len() - 1]
    }

    /// The least and the most.
    pub(crate) fn spread(&self) -> String {
        format!("{} to {}", rounded(self.least()), rounded(self.most()))
    }

    fn sorted(&self) -> Vec<f64> {
        let mut rounds = self.0.clone();
        rounds.sort_by(f64::total_cmp);
        rounds
    }
}

/// Round by round, since only runs that were close in time can be compared.
impl Div for &Sample {
    type Output = Sample;

    fn div(self, other: Self) -> Sample {
        self.0.iter().zip(&other.0).map(|(own, other)| own / other).collect()
    }
}

/// The median.
impl fmt::Display for Sample {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&rounded(self.median()))
    }
}

/// To three digits, and at most two places.
pub(crate) fn rounded(number: f64) -> String {
    match number {
        ..9.995 => format!("{number:.2}"),
        ..99.95 => format!("{number:.1}"),
        ..f64::INFINITY => {
            let unit = 10f64.powf(number.log10().floor() - 2.0).max(1.0);
            HumanCount(((number / unit).round() * unit) as u64).to_string()
        }
        _ => "?".into(),
    }
}

/// A count, in full.
pub(crate) fn whole(number: f64) -> String {
    if number.is_finite() { HumanCount(number.round() as u64).to_string() } else { "?".into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_ratio_is_taken_within_each_round() {
        let (ours, theirs) = (Sample(vec![10.0, 40.0, 30.0]), Sample(vec![5.0, 10.0, 30.0]));
        let ratio = &ours / &theirs;
        assert_eq!((ratio.median(), ratio.spread()), (2.0, "1.00 to 4.00".into()));
        assert_eq!(Sample(vec![4.0, 1.0, 2.0, 9.0]).median(), 3.0);
    }

    #[test]
    fn figures_keep_three_digits() {
        let texts = [0.123, 12.34, 99.99, 123_456.0, f64::NAN].map(rounded);
        assert_eq!(texts, ["0.12", "12.3", "100", "123,000", "?"]);
    }
}
