//! The task that runs a [`Router`] on tokio.

use std::{collections::BTreeMap, pin::pin, sync::Arc, time::Duration};

use bytes::Bytes;
use loggos_net::link::LinkAction;
use loggos_paxos::{Instant, Limits};
use tokio::sync::{OwnedSemaphorePermit, mpsc, oneshot};

use crate::{
    Error, Transport,
    router::{Kind, Operation, Router},
    transport::spawn_link,
};

/// Calls taken from the queue in one turn.
const CALLS_PER_TURN: usize = 16_384;

pub(crate) struct Submission {
    pub(crate) kind: Kind,
    pub(crate) route: u64,
    pub(crate) bytes: Vec<u8>,
    pub(crate) timeout: Duration,
    pub(crate) token: Token,
}

pub(crate) struct Token {
    pub(crate) reply: oneshot::Sender<Result<Bytes, Error>>,
    pub(crate) _room: OwnedSemaphorePermit,
}

/// Runs until the last handle is dropped.
pub(crate) async fn run(
    mut router: Router<Token>,
    mut queue: mpsc::UnboundedReceiver<Submission>,
    transport: Arc<dyn Transport>,
) {
    let start = tokio::time::Instant::now();
    let (reporter, mut reports) = mpsc::channel(Limits::THREAD_QUEUE);
    let (mut links, mut submissions, mut events) = (BTreeMap::new(), Vec::new(), Vec::new());
    let (mut timer, mut armed) = (pin!(tokio::time::sleep_until(start)), None);
    loop {
        tokio::select! {
            biased;
            _ = reports.recv_many(&mut events, Limits::THREAD_QUEUE) => {}
            count = queue.recv_many(&mut submissions, CALLS_PER_TURN) => if count == 0 { return },
            () = &mut timer, if armed.is_some() => armed = None,
        }
        if submissions.is_empty() && !queue.is_empty() {
            queue.recv_many(&mut submissions, CALLS_PER_TURN).await;
        }

        let now = Instant::default() + start.elapsed();
        events.drain(..).for_each(|event| router.handle_link(event, now));
        for Submission { kind, route, bytes, timeout, token } in submissions.drain(..) {
            router.submit(Operation { kind, route, bytes, deadline: now + timeout, token });
        }
        router.step(now);

        while let Some(action) = router.poll_link() {
            match action {
                LinkAction::Dial(link, to) => {
                    drop(links.insert(link, spawn_link(&*transport, link, to, reporter.clone())))
                }
                // A frame that finds the queue full is lost, and the router sends it again.
                LinkAction::Send(link, lane, frame) => {
                    drop(links.get(&link).map(|frames| frames.try_send((lane, frame))))
                }
                LinkAction::Close(link, _) => drop(links.remove(&link)),
            }
        }
        links.retain(|_, frames| !frames.is_closed());
        for (token, outcome) in router.outcomes() {
            let _ = token.reply.send(outcome);
        }
        if let Some(deadline) =
            router.deadline().filter(|&deadline| armed.is_none_or(|armed| deadline < armed))
        {
            timer.as_mut().reset(start + deadline.since(Instant::default()));
            armed = Some(deadline);
        }
    }
}
