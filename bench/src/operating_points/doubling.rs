//! What each doubling of the writes in flight does to their rate.

use indicatif::HumanCount;

use super::row::Row;
use crate::{
    rig::{Rig, print_table},
    sample::Sample,
};

/// Step n has 2^n in flight.
const STEPS: usize = 15;
const GROUPS: [(u32, &str); 2] = [(1, "1 group"), (12, "12 groups")];

/// For each number of groups, the rate at each step.
pub(super) struct Sweeps(Vec<[Sample; STEPS]>);

impl Sweeps {
    pub(super) async fn measure(rig: &Rig) -> anyhow::Result<Self> {
        let mut sweeps = Vec::new();
        for (groups, _) in GROUPS {
            sweeps.push(rig.in_rounds(async || sweep(rig, groups).await).await?);
        }
        Ok(Self(sweeps))
    }

    pub(super) fn worst_rows(&self) -> Vec<Row> {
        let row = |(rates, (_, groups)): (&[Sample; STEPS], (u32, &str))| {
            let step = worst_step(rates);
            let measure = format!("writes a second, {groups}, the worst doubling: to {}", in_flight(step));
            Row::new(measure, rates[step].clone())
                .beside(format!("{} in flight", in_flight(step - 1)), rates[step - 1].clone())
        };
        self.0.iter().zip(GROUPS).map(row).collect()
    }

    pub(super) fn print(&self) -> anyhow::Result<()> {
        let columns = GROUPS.iter().flat_map(|&(_, groups)| [groups, "of the step before"]);
        let rows = (0..STEPS).map(|step| {
            let cells = self.0.iter().flat_map(|rates| {
                let ratio = (step > 0).then(|| ratio(rates, step).to_string());
                [rates[step].to_string(), ratio.unwrap_or_default()]
            });
            [in_flight(step).to_string()].into_iter().chain(cells).collect()
        });
        let head = Vec::from_iter(["in flight"].into_iter().chain(columns));
        print_table("Writes a second. Each sweep is of one warm cluster.", &head, rows)
    }
}

/// The steps are short and share a cluster, so that neighbours meet the same conditions.
async fn sweep(rig: &Rig, groups: u32) -> anyhow::Result<[f64; STEPS]> {
    let cluster = format!("--groups={groups}");
    let mut testbed = rig.open(&cluster).await?;
    let warming = format!("{cluster} --warm-up=0s --duration={}ms", rig.warm_up.as_millis().max(1));
    rig.run_on(&mut testbed, &warming).await?;
    let (warm_up, duration) = (rig.warm_up.as_millis() / 8, rig.duration.as_millis().div_ceil(3));
    let mut rates = [0.0; STEPS];
    for (step, rate) in rates.iter_mut().enumerate() {
        let words =
            format!("{cluster} --in-flight={} --warm-up={warm_up}ms --duration={duration}ms", 1 << step);
        *rate = rig.run_on(&mut testbed, &words).await?.ops_per_sec as f64;
    }
    Ok(rates)
}

/// The medians are taken first. The worst of each round's many ratios would mostly measure the noise.
fn worst_step(rates: &[Sample]) -> usize {
    let median = |&step: &usize| ratio(rates, step).median();
    (1..rates.len()).min_by(|one, other| median(one).total_cmp(&median(other))).expect("there are two steps")
}

fn ratio(rates: &[Sample], step: usize) -> Sample {
    &rates[step] / &rates[step - 1]
}

fn in_flight(step: usize) -> HumanCount {
    HumanCount(1 << step)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_dip_in_one_round_is_not_the_worst_step() {
        let rates = [[10.0, 10.0, 10.0], [20.0, 1.0, 20.0], [40.0, 40.0, 40.0], [36.0, 32.0, 28.0]];
        assert_eq!(worst_step(&rates.map(Sample::from_iter)), 3);
    }
}
