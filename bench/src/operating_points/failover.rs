//! How long writes take to resume after `kill -9` of a node, as a Redis client of another node sees it.

use super::row::Row;
use crate::{
    failover::{Access, longest_writes},
    rig::{Rig, cluster_of},
};

const KILLS: usize = 3;

pub(super) async fn measure(rig: &Rig) -> anyhow::Result<Vec<Row>> {
    let round = async || {
        let mut testbed = rig.open("--target=resp").await?;
        Ok([longest_writes(cluster_of(&mut testbed)?, Access::RedisPort, KILLS).await?.median()])
    };
    let [seconds] = rig.in_rounds(round).await?;
    Ok(vec![Row::new("seconds for the longest write, after kill -9 of the node that leads most", seconds)])
}
