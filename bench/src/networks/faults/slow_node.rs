//! N8: the packets of the node that leads most are late and out of order, and later are well again.

use std::time::Duration;

use loadgen::{Conditions, Relay, Report};
use loggos_client::Status;
use loggos_server::LocalCluster;
use tokio::time::{Instant, sleep, sleep_until};

use crate::{
    findings::Findings,
    leaders::Leaders,
    networks::nodes::relay_of,
    rig::{Rig, cluster_of},
    waiting::time_until,
};

const FLAGS: &str = "--net=rtt=0ms --rate=2000";
/// A node's own datagrams get half of the round trip.
const SLOW: &str = "rtt=160ms,jitter=40ms";
/// The load runs for so much longer, since it takes a moment to pick the node.
const SLACK: Duration = Duration::from_secs(1);

/// What became of the slow node. A time is missing if the wait for it was given up.
struct Course {
    until_relieved: Option<Duration>,
    /// The groups that it led just before the healing.
    still_led: u64,
    /// Whether the status then called it slow, and no other node.
    is_named: bool,
    until_leading: Option<Duration>,
}

pub(super) async fn measure(rig: &Rig, length: Duration, findings: &mut Findings) -> anyhow::Result<()> {
    let rounds = rig.repeat(async || round(rig, length).await).await?;
    let description = format!(
        "`{FLAGS}`. What the node that leads most sends is delayed by 80 ± 40 ms. Then it is healed, and the \
         load goes on for as long again."
    );
    findings.begin("N8", &description);
    findings.wait("seconds until it leads nothing", &rounds, length, |(course, _)| course.until_relieved);
    findings.count("groups that it leads just before healing", &rounds, |(course, _)| Some(course.still_led));
    findings.count("1 if the status then names it, and no other", &rounds, |(course, _)| {
        Some(course.is_named.into())
    });
    findings.wait("seconds from healing until it leads again", &rounds, length, |(course, _)| {
        course.until_leading
    });
    findings.errors(&rounds, |(_, report)| report);
    Ok(())
}

async fn round(rig: &Rig, length: Duration) -> anyhow::Result<(Course, Report)> {
    let words = format!("{FLAGS} --duration={}ms", (2 * length + SLACK).as_millis());
    let mut testbed = rig.open(&words).await?;
    let (mut visitor, relay, cluster) = (testbed.visitor(), relay_of(&testbed)?, cluster_of(&mut testbed)?);
    Leaders::settled(cluster).await?;
    let striking = async {
        sleep(*rig.warm_up).await;
        slow_and_heal(cluster, &relay, length).await
    };
    let found = tokio::try_join!(striking, rig.run_despite_errors(&mut visitor, &words))?;
    cluster.check()?;
    Ok(found)
}

async fn slow_and_heal(
    cluster: &mut LocalCluster,
    relay: &Relay,
    length: Duration,
) -> anyhow::Result<Course> {
    let victim = Leaders::settled(cluster).await?.most();
    let name = cluster.addresses().nodes()[victim].name.clone();
    let led =
        |status: &Status| status.groups.iter().filter(|group| group.leader.as_ref() == Some(&name)).count();
    // A group that is between leaders has not moved yet.
    let is_relieved =
        |status: &Status| led(status) == 0 && status.groups.iter().all(|group| group.leader.is_some());

    relay.set_conditions_of(victim, SLOW.parse()?);
    let heal_at = Instant::now() + length;
    let until_relieved = time_until(cluster, length, is_relieved).await?;
    sleep_until(heal_at).await;
    let status = cluster.client()?.status().await?;
    let is_named = status.nodes.iter().all(|node| node.is_slow == (node.address.name == name));

    relay.set_conditions_of(victim, Conditions::default());
    let until_leading = time_until(cluster, length, |status| led(status) > 0).await?;
    Ok(Course { until_relieved, still_led: led(&status) as u64, is_named, until_leading })
}
