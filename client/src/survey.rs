//! Asking every shard of every node how it is.

use std::{collections::BTreeSet, future::poll_fn, sync::Arc, task::Poll, time::Duration};

use loggos_net::{
    Frame, WireVersion,
    link::{LinkAction, LinkEvent, LinkId},
    wire::{AdminRequest, Greeting, Welcome},
};
use tokio::{sync::oneshot, task::JoinSet};

use crate::{
    Error, NodeAddress, Status,
    links::{Certificates, Links},
    router::check_welcome,
    status::{Report, reference},
};

/// The longest that a node is given to answer.
pub(crate) const PATIENCE: Duration = Duration::from_secs(1);

const LINK: LinkId = LinkId::Dialled(0);

/// The node that a handle is part of.
pub trait Home: Send + Sync + 'static {
    /// Its name.
    fn name(&self) -> &str;

    /// If `address` is one of its shards, asks that for its status, without the network.
    fn ask(&self, address: &NodeAddress) -> Option<oneshot::Receiver<Welcome>>;
}

/// Puts each question to a shard on a link of its own.
#[derive(Clone)]
pub(crate) struct Surveyor {
    certificates: Certificates,
    home: Option<Arc<dyn Home>>,
}

impl Surveyor {
    pub(crate) fn new(certificates: Certificates, home: Option<Arc<dyn Home>>) -> Self {
        Self { certificates, home }
    }

    pub(crate) fn certificates(&self) -> &Certificates {
        &self.certificates
    }

    /// Asks the `seeds` and the nodes that they name, until all that the latest map has have had their say.
    pub(crate) async fn gather(
        &self,
        seeds: &[NodeAddress],
        greeting: Greeting,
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
                asking.spawn(self.clone().ask_node(node.clone(), greeting, timeout.min(PATIENCE)));
            }
            match asking.join_next().await {
                Some(report) => reports.extend(report.ok()),
                None => break,
            }
        }
        Status::from_reports(reports)
    }

    /// Sends a shard an admin request.
    pub(crate) async fn send(&self, address: NodeAddress, request: AdminRequest) -> Result<Welcome, String> {
        within(PATIENCE, self.talk(address, Greeting::PLAIN, Some(request))).await
    }

    async fn ask_node(self, address: NodeAddress, greeting: Greeting, patience: Duration) -> Report {
        let ask = async |shard| within(patience, self.ask_shard(address.shard(shard), greeting)).await;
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

    async fn ask_shard(&self, address: NodeAddress, greeting: Greeting) -> Result<Welcome, String> {
        match self.home.as_ref().and_then(|home| home.ask(&address)) {
            Some(answer) => answer.await.map_err(|_| "no answer".into()),
            None => self.talk(address, greeting, None).await,
        }
    }

    /// Greets a shard, then sends it the `request` if there is one. Returns the last welcome.
    async fn talk(
        &self,
        address: NodeAddress,
        greeting: Greeting,
        mut request: Option<AdminRequest>,
    ) -> Result<Welcome, String> {
        let (mut links, mut events, mut version) =
            (Links::new(self.certificates.clone()), Vec::new(), WireVersion::NEWEST);
        links.act(LinkAction::Dial(LINK, address));
        poll_fn(|cx| {
            links.receive(cx, &mut events);
            for event in events.drain(..) {
                let frame = match event {
                    LinkEvent::Up(.., agreed) => {
                        version = agreed;
                        Frame::Greeting(greeting)
                    }
                    LinkEvent::Frame(_, bytes) => {
                        match (Frame::decode(&bytes).map_err(|error| error.to_string())?, request.take()) {
                            (Frame::Welcome(_), Some(request)) => Frame::AdminRequest(request),
                            (Frame::Welcome(welcome), None) => {
                                return Poll::Ready(check_welcome(&welcome).map(|()| welcome));
                            }
                            _ => return Poll::Ready(Err("it did not answer the greeting".into())),
                        }
                    }
                    LinkEvent::Down(_, ending) => return Poll::Ready(Err(ending.reason().into())),
                };
                let bytes = frame.encode_for(version).ok_or("it runs a release that is too old for that")?;
                links.act(LinkAction::Send(LINK, frame.lane(), bytes));
            }
            links.flush(cx, None);
            Poll::Pending
        })
        .await
    }
}

async fn within(
    patience: Duration,
    asking: impl Future<Output = Result<Welcome, String>>,
) -> Result<Welcome, String> {
    tokio::time::timeout(patience, asking).await.unwrap_or(Err("no answer".into()))
}
