//! How long writes take to resume after `kill -9` of a node, as a Redis client of another node sees it.

use anyhow::Context;

use super::row::Row;
use crate::{
    failover::{Access, longest_writes},
    rig::Rig,
};

const KILLS: usize = 3;

pub(super) async fn measure(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    let round = async || {
        let mut testbed = rig.open("--target=resp").await?;
        let cluster = testbed.cluster().context("the nodes are not this program's own")?;
        Ok([longest_writes(cluster, Access::RedisPort, KILLS).await?.median()])
    };
    let [seconds] = rig.in_rounds(round).await?;
    Ok(vec![Row::new("seconds for the longest write, after kill -9 of the node that leads most", seconds)])
}
