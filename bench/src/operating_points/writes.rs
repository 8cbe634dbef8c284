//! The rate of writes, where one run on a fresh cluster gives Loggos's figure.

use indicatif::HumanCount;

use super::{
    redis::{self, Benchmark, Server},
    row::Row,
};
use crate::{beside::rate_of, rig::Rig};

const CLIENTS: u32 = 500;

pub(super) async fn beside_command(rig: &Rig, command: Option<&str>) -> anyhow::Result<Vec<Row>> {
    let mut rows = Vec::new();
    for in_flight in [64, 4096] {
        let round = async || {
            let ours = rate(rig, &format!("--in-flight={in_flight}")).await?;
            let Some(command) = command else { return Ok([ours, f64::NAN]) };
            Ok([ours, rate_of(command, in_flight).await?])
        };
        let [ours, theirs] = rig.in_rounds(round).await?;
        let row = Row::new(format!("writes a second, {} in flight", HumanCount(in_flight.into())), ours);
        rows.push(if command.is_some() { row.beside("the other command", theirs) } else { row });
    }
    Ok(rows)
}

pub(super) async fn with_many_groups(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    let round = async || Ok([rate(rig, "--groups=1000").await?, rate(rig, "").await?]);
    let [many, default] = rig.in_rounds(round).await?;
    Ok(vec![Row::new("writes a second, 1,000 groups", many).beside("the default groups", default)])
}

pub(super) async fn from_many_clients(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    let round = async || {
        let ours = rate(rig, &format!("--clients={CLIENTS} --in-flight={CLIENTS}")).await?;
        let server = Server::start(rig).await?;
        redis::fill(server.address).await?;
        let benchmark = Benchmark { command: "SET", clients: CLIENTS };
        Ok([ours, benchmark.rate(rig, server.address, Server::NAME).await?])
    };
    let [ours, theirs] = rig.in_rounds(round).await?;
    let measure = format!("writes a second, {CLIENTS} clients with one each");
    Ok(vec![Row::new(measure, ours).beside(Server::NAME, theirs)])
}

async fn rate(rig: &Rig, words: &str) -> anyhow::Result<f64> {
    Ok(rig.run(words).await?.ops_per_sec as f64)
}
