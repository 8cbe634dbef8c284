//! Asking every shard of every node how it is.

use std::{collections::BTreeMap, sync::Arc, time::Duration};

use loggos_net::{
    Frame,
    link::{LinkEvent, LinkId},
    wire::{Greeting, Welcome},
};
use loggos_paxos::{ClusterId, Mode};
use tokio::{sync::mpsc, task::JoinSet};

use crate::{Cause, Cluster, Error, NodeAddress, Transport, transport::spawn_link};

/// The longest that a node is given to answer.
const PATIENCE: Duration = Duration::from_secs(1);

/// A cluster, as its nodes describe it.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Status {
    /// Its id, once it is founded.
    pub cluster_id: Option<ClusterId>,
    /// Its mode.
    pub mode: Mode,
    /// Its nodes, by name.
    pub nodes: Vec<NodeStatus>,
    /// Its groups, by number.
    pub groups: Vec<GroupStatus>,
}

/// One node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct NodeStatus {
    /// Its name and address.
    pub address: NodeAddress,
    /// How many shards it has, or why it does not count as up.
    pub shards: Result<u16, String>,
}

/// One group.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct GroupStatus {
    /// Its number.
    pub id: u32,
    /// The node that leads it.
    pub leader: Option<String>,
    /// The round of that node's ballot, which rises with each election.
    pub round: u64,
    /// The nodes that are up, and whose running incarnation votes.
    pub voters: Vec<String>,
    /// The last slot applied on each node that is up.
    pub applied: BTreeMap<String, u64>,
}

type Report = (NodeAddress, Result<Vec<Welcome>, String>);

pub(crate) async fn gather(
    cluster: &Cluster,
    transport: &Arc<dyn Transport>,
    timeout: Duration,
) -> Result<Status, Error> {
    let mut reports = BTreeMap::<String, Report>::new();
    let mut unasked = cluster.nodes().to_vec();
    while !unasked.is_empty() {
        let asking =
            unasked.into_iter().map(|address| ask_node(transport.clone(), address, timeout.min(PATIENCE)));
        reports.extend(
            JoinSet::from_iter(asking)
                .join_all()
                .await
                .into_iter()
                .map(|report| (report.0.name.clone(), report)),
        );
        let listed = first(&reports).map(|welcome| welcome.nodes.clone()).unwrap_or_default();
        unasked = listed.into_iter().filter(|node| !reports.contains_key(&node.name)).collect();
    }
    let Some(first) = first(&reports) else {
        let reasons = reports
            .iter()
            .filter_map(|(name, (_, report))| Some(format!("{name} ({})", report.as_ref().err()?)));
        return Err(Error::DidNotHappen(Cause::Unreachable(Vec::from_iter(reasons).join(", "))));
    };
    let groups = (0..first.groups).map(|id| GroupStatus { id, ..GroupStatus::default() }).collect();
    let mut status = Status { cluster_id: first.cluster, mode: first.mode, nodes: Vec::new(), groups };

    for (address, report) in reports.into_values() {
        let shards = report.and_then(|shards| status.add(&address.name, &shards));
        status.nodes.push(NodeStatus { address, shards });
    }
    Ok(status)
}

impl Status {
    /// Adds one node's replicas.
    fn add(&mut self, name: &str, shards: &[Welcome]) -> Result<u16, String> {
        if let Some((expected, found)) =
            self.cluster_id.zip(shards[0].cluster).filter(|(ours, its)| ours != its)
        {
            return Err(Cause::ClusterChanged(expected, found).to_string());
        }
        for replica in shards.iter().flat_map(|shard| &shard.replicas) {
            let Some(group) = self.groups.get_mut(replica.group.0 as usize) else { continue };
            group.applied.insert(name.into(), replica.applied.0);
            group.voters.extend(replica.is_voter.then(|| name.into()));
            // A deposed leader may not know it yet.
            if let Some(round) = replica.leading.filter(|&round| round > group.round) {
                (group.leader, group.round) = (Some(name.into()), round);
            }
        }
        Ok(shards[0].shards)
    }
}

/// The first answer, from a founded node if there is one.
fn first(reports: &BTreeMap<String, Report>) -> Option<&Welcome> {
    let answers = reports.values().filter_map(|(_, report)| report.as_ref().ok()?.first());
    answers.min_by_key(|welcome| welcome.cluster.is_none())
}

async fn ask_node(transport: Arc<dyn Transport>, address: NodeAddress, patience: Duration) -> Report {
    let ask = async |shard| {
        let answer = tokio::time::timeout(patience, ask_shard(&*transport, address.shard(shard))).await;
        answer.unwrap_or(Err("no answer".into()))
    };
    let asking = async {
        let mut shards = vec![ask(0).await?];
        for shard in 1..shards[0].shards {
            shards.push(ask(shard).await?);
        }
        Ok(shards)
    };
    let report = asking.await;
    (address, report)
}

async fn ask_shard(transport: &dyn Transport, address: NodeAddress) -> Result<Welcome, String> {
    let (reporter, mut events) = mpsc::channel(1);
    let frames = spawn_link(transport, LinkId::Dialled(0), address, reporter);
    loop {
        match events.recv().await.ok_or("the link ended")? {
            LinkEvent::Up(..) => {
                let greeting = Frame::Greeting(Greeting { wants_status: true });
                let _ = frames.try_send((greeting.lane(), greeting.encode()));
            }
            LinkEvent::Frame(_, bytes) => {
                return match Frame::decode(&bytes).map_err(|error| error.to_string())? {
                    Frame::Welcome(welcome) => crate::router::check_welcome(&welcome).map(|()| welcome),
                    _ => Err("it did not answer the greeting".into()),
                };
            }
            LinkEvent::Down(_, ending) => return Err(ending.reason().into()),
        }
    }
}
