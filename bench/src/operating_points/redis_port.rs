//! redis-benchmark against Loggos's Redis port, and against redis-server.

use anyhow::Context;

use super::{
    redis::{self, Benchmark, Server},
    row::Row,
};
use crate::{
    leaders::Leaders,
    rig::{Rig, cluster_of},
    sample::Sample,
};

const CLIENTS: u32 = 50;
const COMMANDS: [&str; 3] = ["SET", "GET", "MSET"];

/// One command's rates in one round.
#[derive(Clone, Copy)]
struct Rates {
    /// Through the node that leads the most groups, and through the one that leads the fewest.
    ours: [f64; 2],
    theirs: f64,
}

pub(super) async fn measure(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    let mut rounds = Vec::new();
    for _ in 0..rig.rounds {
        rounds.push(round(rig).await?);
    }
    let mut rows = Vec::new();
    for (index, command) in COMMANDS.iter().enumerate() {
        let rates = rounds.iter().map(|round| round[index]);
        for (end, name) in ["most", "fewest"].iter().enumerate() {
            let measure =
                format!("{command} a second, {CLIENTS} Redis clients of the node that leads {name}");
            let ours = Sample::from_iter(rates.clone().map(|rates| rates.ours[end]));
            rows.push(
                Row::new(measure, ours).beside(Server::NAME, rates.clone().map(|it| it.theirs).collect()),
            );
        }
    }
    Ok(rows)
}

async fn round(rig: &Rig) -> anyhow::Result<Vec<Rates>> {
    let (mut testbed, server) = (rig.open("--target=resp").await?, Server::start(rig).await?);
    let cluster = cluster_of(&mut testbed)?;
    redis::fill(cluster.resp_address(0).context("a node has no Redis port")?).await?;
    redis::fill(server.address).await?;
    let mut rates = Vec::new();
    for command in COMMANDS {
        let benchmark = Benchmark { command, clients: CLIENTS };
        let mut through = async |pick: fn(&Leaders) -> usize| {
            // Load can move leaders, so the node is picked anew for each run.
            let leaders = Leaders::settled(cluster).await?;
            let node = pick(&leaders);
            let port = cluster.resp_address(node).context("a node has no Redis port")?;
            benchmark.rate(rig, port, &leaders.describe(node)).await
        };
        // In the middle, so that it is next in time to both.
        let most = through(Leaders::most).await?;
        let theirs = benchmark.rate(rig, server.address, Server::NAME).await?;
        rates.push(Rates { ours: [most, through(Leaders::fewest).await?], theirs });
    }
    cluster.check()?;
    Ok(rates)
}
