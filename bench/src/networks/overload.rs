//! What becomes of writes when more are offered than the cluster can carry.

use anyhow::ensure;
use loadgen::Report;

use crate::{
    rig::{Rig, print_table},
    sample::{Sample, whole},
};

/// What holds the rate down.
struct Limit {
    name: &'static str,
    flags: &'static str,
    /// The closed loops among which the best rate is sought.
    in_flight: [u32; 3],
}

const LIMITS: [Limit; 2] = [
    Limit {
        name: "A slow link",
        flags: "--net=rate=20Mbit,rtt=10ms,mtu=1500 --value-size=1000 --keys=1000",
        in_flight: [64, 256, 1024],
    },
    Limit {
        name: "The disk, with one synced write for each call",
        flags: "--groups=1 --max-batch=1 --pipeline=1 --keys=1000",
        in_flight: [4, 16, 64],
    },
];
const CLIENTS: [u32; 2] = [1, 50];
/// The offered rates, as multiples of the best.
const FACTORS: [f64; 5] = [0.5, 1.0, 2.0, 5.0, 10.0];
/// There is room for the calls of so many seconds, which is twice their time-out. So none is held back.
const ROOM_SECONDS: u64 = 10;
const HEAD: [&str; 11] = [
    "clients",
    "times the best",
    "offered a second",
    "completed a second",
    "of min(offered, best)",
    "refused",
    "outcome unknown",
    "median refusal, ms",
    "peak MiB, half-way",
    "peak MiB, end",
    "never started",
];

/// One open loop.
struct Offer {
    /// The best rate of its round.
    best: u64,
    rate: u64,
    report: Report,
}

pub(super) async fn run(rig: &Rig, warm_up: humantime::Duration) -> anyhow::Result<()> {
    let cases = Vec::from_iter(CLIENTS.iter().flat_map(|&clients| FACTORS.map(|factor| (clients, factor))));
    for limit in &LIMITS {
        let flags = format!("{} --warm-up={}ms", limit.flags, warm_up.as_millis());
        let mut offers = Vec::from_iter(cases.iter().map(|_| Vec::new()));
        for _ in 0..rig.rounds {
            let best = best_rate(rig, &flags, limit).await?;
            for (&case, offers) in cases.iter().zip(&mut offers) {
                offers.push(offer(rig, &flags, best, case).await?);
            }
        }
        let title = format!(
            "Overload. {}: `{}`.\nThe best closed loop completes {} writes a second. Each run is {} after \
             {warm_up} of warm-up, on a fresh cluster.\nThe counts include the warm-up. Memory is the most \
             that any node has had by then.",
            limit.name,
            limit.flags,
            Sample::of(&offers[0], |offer| Some(offer.best as f64)),
            rig.duration,
        );
        print_table(&title, &HEAD, cases.iter().zip(&offers).map(|(&case, rounds)| cells(case, rounds)))?;
    }
    Ok(())
}

async fn best_rate(rig: &Rig, flags: &str, limit: &Limit) -> anyhow::Result<u64> {
    let mut best = 0;
    for in_flight in limit.in_flight {
        best = best.max(run_afresh(rig, &format!("{flags} --in-flight={in_flight}")).await?.ops_per_sec);
    }
    ensure!(best > 0, "no closed loop completed a write: loadgen {flags}");
    Ok(best)
}

async fn offer(rig: &Rig, flags: &str, best: u64, (clients, factor): (u32, f64)) -> anyhow::Result<Offer> {
    let rate = (best as f64 * factor).ceil() as u64;
    let room = (rate * ROOM_SECONDS).max(clients.into());
    let words = format!("{flags} --clients={clients} --rate={rate} --max-in-flight={room}");
    Ok(Offer { best, rate, report: run_afresh(rig, &words).await? })
}

async fn run_afresh(rig: &Rig, words: &str) -> anyhow::Result<Report> {
    rig.run_despite_errors(&mut rig.open(words).await?, words).await
}

fn cells((clients, factor): (u32, f64), rounds: &[Offer]) -> Vec<String> {
    let figure = |figure: fn(&Offer) -> Option<f64>| Sample::of(rounds, figure).to_string();
    let count =
        |count: fn(&Report) -> u64| whole(Sample::of(rounds, |it| Some(count(&it.report) as f64)).median());
    // Only the rounds that had a refusal can say how long one takes.
    let refusals = Vec::from_iter(rounds.iter().filter_map(|it| it.report.refused_p50_us));
    let refusal_ms =
        (!refusals.is_empty()).then(|| Sample::of(&refusals, |&micros| Some(micros as f64 / 1000.0)));
    vec![
        clients.to_string(),
        factor.to_string(),
        figure(|it| Some(it.rate as f64)),
        figure(|it| Some(it.report.ops_per_sec as f64)),
        figure(|it| Some(it.report.ops_per_sec as f64 / it.rate.min(it.best) as f64)),
        count(|report| report.failures.did_not_happen),
        count(|report| report.failures.outcome_unknown),
        refusal_ms.map(|sample| sample.to_string()).unwrap_or_default(),
        figure(|it| it.report.halfway_peak_memory_bytes.map(mebibytes)),
        figure(|it| {
            it.report.node_costs.iter().filter_map(|node| node.peak_memory_bytes).max().map(mebibytes)
        }),
        count(|report| report.unsent),
    ]
}

fn mebibytes(bytes: u64) -> f64 {
    bytes as f64 / f64::from(1 << 20)
}
