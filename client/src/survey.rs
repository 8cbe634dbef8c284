//! Asking every shard of every node how it is.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use loggos_net::{
    Frame, WireVersion,
    link::{LinkEvent, LinkId},
    wire::{AdminRequest, Greeting, Welcome},
};
use tokio::{sync::mpsc, task::JoinSet};

use crate::{
    Error, NodeAddress, Status,
    status::{Report, reference},
    transport::{Transport, spawn_link},
};

/// The longest that a node is given to answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(1);

/// Asks the `seeds` and the nodes that they name, until all that the latest map has have had their say.
pub(crate) async fn gather(
    seeds: &[NodeAddress],
    transport: &Arc<dyn Transport>,
    timeout: Duration,
) -> Result<Status, Error> {
    let (mut reports, mut asked, mut asking) = (Vec::<Report>::new(), BTreeSet::new(), JoinSet::new());
    loop {
        let mapped =
            reference(&reports).filter(|welcome| welcome.cluster.is_some()).map(|welcome| &welcome.nodes);
        let has_answered = |node: &NodeAddress| {
            reports
                .iter()
                .any(|(address, report)| address == node || (address.name == node.name && report.is_ok()))
        };
        if mapped.is_some_and(|nodes| nodes.iter().all(has_answered)) {
            break;
        }
        let listed = reference(&reports).into_iter().flat_map(|welcome| &welcome.nodes);
        for node in seeds.iter().chain(listed).filter(|node| asked.insert(node.to_string())) {
            asking.spawn(ask_node(transport.clone(), node.clone(), timeout.min(PATIENCE)));
        }
        match asking.join_next().await {
            Some(report) => reports.extend(report.ok()),
            None => break,
        }
    }
    Status::from_reports(reports)
}

async fn ask_node(transport: Arc<dyn Transport>, address: NodeAddress, patience: Duration) -> Report {
    let ask = async |shard| ask_shard(&*transport, address.shard(shard), None, patience).await;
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

/// Asks a shard for its status, or sends it an admin request.
pub(crate) async fn ask_shard(
    transport: &dyn Transport,
    address: NodeAddress,
    mut request: Option<AdminRequest>,
    patience: Duration,
) -> Result<Welcome, String> {
    let (reporter, mut events) = mpsc::channel(1);
    let frames = spawn_link(transport, LinkId::Dialled(0), address, reporter);
    let send = |frame: Frame, version| {
        let bytes = frame.encode_for(version).ok_or("it runs a release that is too old for that")?;
        // If the link has ended, the next event says why.
        let _ = frames.try_send((frame.lane(), bytes));
        Ok::<_, &str>(())
    };
    let talk = async {
        let mut version = WireVersion::NEWEST;
        loop {
            match events.recv().await.ok_or("the link ended")? {
                LinkEvent::Up(.., agreed) => {
                    version = agreed;
                    send(Frame::Greeting(Greeting { wants_status: request.is_none() }), version)?;
                }
                LinkEvent::Frame(_, bytes) => {
                    match (Frame::decode(&bytes).map_err(|error| error.to_string())?, request.take()) {
                        (Frame::Welcome(_), Some(request)) => send(Frame::AdminRequest(request), version)?,
                        (Frame::Welcome(welcome), None) => {
                            return crate::router::check_welcome(&welcome).map(|()| welcome);
                        }
                        _ => return Err("it did not answer the greeting".into()),
                    }
                }
                LinkEvent::Down(_, ending) => return Err(ending.reason().into()),
            }
        }
    };
    tokio::time::timeout(patience, talk).await.unwrap_or(Err("no answer".into()))
}
