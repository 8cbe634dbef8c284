//! From one node to six in three zones, and then to four, under a load whose history is checked.

use std::time::{Duration, Instant};

use anyhow::{Context, ensure};
use loadgen::{AS_LOGGOS, Testbed};
use loggos_client::admin::Goal;
use loggos_server::{LocalCluster, Program};

use super::goal::reach;
use crate::{findings::Findings, rig::Rig};

const NODES: usize = 6;
const ZONES: [&str; 3] = ["a", "b", "c"];
const GROUPS: u32 = 48;
/// The load runs for at least so long before the first change, and after the last.
const MARGIN: Duration = Duration::from_secs(2);

pub(super) async fn measure(rig: &Rig, load: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let samples = rig.in_rounds(async || round(rig, load).await).await?;
    findings.begin(
        "growth",
        "under `loadgen --check`, 1 node with 3 groups becomes 6 nodes in 3 zones, with 3 replicas and 48 groups. Then \
         the first node's zone is killed. A call that fails, or a history that is not linearizable, ends the experiment.",
    );
    let measures =
        ["seconds to add 5 nodes", "seconds to 3 replicas", "seconds to 48 groups", "calls checked"];
    measures.iter().zip(&samples).for_each(|(measure, sample)| findings.figure(measure, sample));
    Ok(())
}

async fn round(rig: &Rig, load: Duration) -> anyhow::Result<[f64; 4]> {
    let scratch = loadgen::scratch(&rig.flags("")?, true)?;
    let mut cluster = LocalCluster::new(Program::this(&[AS_LOGGOS])?, scratch.path(), NODES, Some(1))?;
    let founder = cluster.addresses().nodes()[0].to_string();
    start(&mut cluster, 0)?;
    cluster.wait_until(|status| status.node("n1").is_some_and(|node| node.is_ready)).await?;

    let words = format!("--cluster {founder} --check --warm-up 0s --duration {}ms", load.as_millis());
    let arguments = ["loadgen".into(), format!("--certs={}", cluster.certs().display())];
    let flags = loadgen::Flags::parse_checked(arguments.into_iter().chain(rig.arguments(&words)))?;
    let (mut testbed, began) = (Testbed::open(&flags, flags.mode[0]).await?, Instant::now());
    let changing = async {
        tokio::time::sleep(MARGIN).await;
        let seconds = grow(&mut cluster).await?;
        (0..NODES).step_by(ZONES.len()).for_each(|node| cluster.kill(node));
        ensure!(
            began.elapsed() + MARGIN < load,
            "the changes took {:.0?}: give a longer --load",
            began.elapsed()
        );
        Ok(seconds)
    };
    let (report, [nodes, replicas, groups]) =
        tokio::try_join!(loadgen::measure_on(&mut testbed, &flags, None), changing)?;
    report.ensure_no_errors().context("loadgen --check")?;
    Ok([nodes, replicas, groups, report.ops as f64])
}

fn start(cluster: &mut LocalCluster, node: usize) -> anyhow::Result<()> {
    let nodes = cluster.addresses().nodes();
    let view = if node == 0 { nodes[0].to_string() } else { format!("{},{}", nodes[0], nodes[node]) };
    cluster.set_view(node, view.parse()?);
    let flags = ["--shards=1", "--groups=3", "--replicas=1", "--zone", ZONES[node % ZONES.len()]];
    cluster.set_flags(flags.into_iter().chain((node > 0).then_some("--join")));
    cluster.start(node)
}

/// Returns the seconds that the nodes, the replicas and the groups took.
async fn grow(cluster: &mut LocalCluster) -> anyhow::Result<[f64; 3]> {
    let mut last = Instant::now();
    let mut lap = || std::mem::replace(&mut last, Instant::now()).elapsed().as_secs_f64();
    for node in 1..NODES {
        start(cluster, node)?;
        reach(cluster, Goal::Add(cluster.addresses().nodes()[node].clone())).await?;
    }
    cluster.start_all().await?;
    let nodes = lap();
    reach(cluster, Goal::Replicas(3)).await?;
    let replicas = lap();
    reach(cluster, Goal::Groups(GROUPS)).await?;
    let (groups, status) = (lap(), cluster.wait_until(|_| true).await?);
    let is_grown =
        status.groups.len() == GROUPS as usize && status.groups.iter().all(|group| group.voters.len() == 3);
    ensure!(is_grown && status.warnings().is_empty(), "the cluster has not grown as it should: {status:?}");
    Ok([nodes, replicas, groups])
}
