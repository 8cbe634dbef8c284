//! What clients cost that are connected and silent.

use std::time::{Duration, Instant};

use anyhow::Context;
use indicatif::HumanCount;
use loadgen::Testbed;
use loggos_net::limits::CLIENT_KEEP_ALIVE;
use tokio::time::sleep;

use super::row::Row;
use crate::rig::Rig;

const CLIENTS: u64 = 2000;
const LOAD: &str = "--in-flight=64";

pub(super) async fn measure(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    // Clients that have connected together ping together, so a shorter look could miss all their pings.
    let length = CLIENT_KEEP_ALIVE.max(*rig.duration);
    let load = format!("{LOAD} --duration={}ms", length.as_millis());
    let round = async || {
        let alone = rig.run(&load).await?.ops_per_sec as f64;
        let words = format!("{load} --idle-clients={CLIENTS}");
        let mut testbed = rig.open(&words).await?;
        // The last handshakes, and the probes of each link's path, are not idleness.
        sleep(*rig.warm_up).await;
        let percent = percent_of_a_core(&testbed, length).await.context("a node has ended")?;
        let report = rig.run_on(&mut testbed, &words).await?;
        let links = report.client_links.map_or("?".into(), |links| links.to_string());
        eprintln!("{percent:>8.1}% of a core with no load. The nodes had {links} client links at the end");
        Ok([report.ops_per_sec as f64, alone, percent])
    };
    let ([crowded, alone, percent], clients) = (rig.in_rounds(round).await?, HumanCount(CLIENTS));
    Ok(vec![
        Row::new(format!("writes a second, 64 in flight, {clients} idle clients"), crowded)
            .beside("no idle clients", alone),
        Row::new(format!("% of one core for all nodes, {clients} idle clients, no load"), percent),
    ])
}

async fn percent_of_a_core(testbed: &Testbed, length: Duration) -> Option<f64> {
    let (before, start) = (testbed.cpu_time()?, Instant::now());
    sleep(length).await;
    Some(100.0 * testbed.cpu_time()?.checked_sub(before)?.div_duration_f64(start.elapsed()))
}
