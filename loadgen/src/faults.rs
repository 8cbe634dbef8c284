//! Faults on real processes, one at a time.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use clap::ValueEnum;
use loggos::Mode;
use loggos_server::LocalCluster;
use rustix::process::Signal;
use serde::Serialize;
use tokio::time::sleep;

use crate::relay::Relay;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Fault {
    /// kill -9 of a node, or in forced-log mode at times of all, and a restart.
    Kill,
    /// SIGSTOP of a node, and later SIGCONT.
    Pause,
    /// A node cut off from its peers, or one link cut both ways or one way. Clients still reach all.
    Partition,
}

/// How often each fault was injected.
pub(crate) type Injected = BTreeMap<Fault, u32>;

/// Takes the kinds in turn until `end`, and leaves the cluster whole.
pub(crate) async fn inject(
    kinds: &[Fault],
    cluster: &mut LocalCluster,
    relay: Option<&Relay>,
    mode: Mode,
    end: Instant,
) -> anyhow::Result<Injected> {
    let (nodes, mut injected) = (cluster.addresses().nodes().len(), Injected::new());
    for &kind in kinds.iter().cycle() {
        sleep(Duration::from_millis(fastrand::u64(500..1500))).await;
        if Instant::now() >= end {
            break;
        }
        let victim = fastrand::usize(..nodes);
        match kind {
            // A restarted winter node never votes again, so only the same minority can be spared.
            Fault::Kill if mode == Mode::Winter => cluster.kill(victim % ((nodes - 1) / 2)),
            Fault::Kill if fastrand::u8(..4) == 0 => cluster.kill_all(),
            Fault::Kill => cluster.kill(victim),
            Fault::Pause => cluster.signal(victim, Signal::STOP),
            Fault::Partition => relay.expect("partitions come with a relay").set_cuts(cuts(victim, nodes)),
        }
        *injected.entry(kind).or_default() += 1;
        sleep(Duration::from_millis(fastrand::u64(200..2000))).await;
        cluster.signal(victim, Signal::CONT);
        relay.inspect(|relay| relay.set_cuts([]));
        cluster.start_all().await?;
    }
    Ok(injected)
}

fn cuts(victim: usize, nodes: usize) -> Vec<(usize, usize)> {
    let (others, next) = ((0..nodes).filter(|&other| other != victim), (victim + 1) % nodes);
    match fastrand::u8(..4) {
        0 => vec![(victim, next)],
        1 => vec![(victim, next), (next, victim)],
        _ => others.flat_map(|other| [(victim, other), (other, victim)]).collect(),
    }
}
