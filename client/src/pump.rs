//! The task that runs a [`Router`] on tokio.

use std::{collections::BTreeMap, pin::pin, sync::Arc};

use loggos_core::{Instant, limits::THREAD_QUEUE};
use loggos_net::link::LinkAction;
use tokio::sync::mpsc;

use crate::{
    exchange::{CloseOnDrop, Submission, SubmissionQueue, Token},
    router::{Operation, Router},
    transport::{Transport, spawn_link},
};

/// Runs until the last handle is dropped.
pub(crate) async fn run(mut router: Router<Token>, exchange: CloseOnDrop, transport: Arc<dyn Transport>) {
    let start = tokio::time::Instant::now();
    let (reporter, mut reports) = mpsc::channel(THREAD_QUEUE);
    let (mut links, mut queue, mut events) = (BTreeMap::new(), SubmissionQueue::default(), Vec::new());
    let (mut timer, mut armed) = (pin!(tokio::time::sleep_until(start)), None);
    loop {
        tokio::select! {
            biased;
            _ = reports.recv_many(&mut events, THREAD_QUEUE) => {}
            () = exchange.notified() => {}
            () = &mut timer, if armed.is_some() => armed = None,
        }
        if !exchange.collect(&mut queue) {
            return;
        }

        let now = Instant::default() + start.elapsed();
        events.drain(..).for_each(|event| router.handle_link(event, now));
        queue.drain(|Submission { kind, version, route, timeout }, token, command| {
            router.submit(Operation { kind, version, route, deadline: now + timeout, token }, command);
        });
        router.step(now);

        while let Some(action) = router.poll_link() {
            match action {
                LinkAction::Dial(link, to) => {
                    links.insert(link, spawn_link(&*transport, link, to, reporter.clone()));
                }
                // A frame that finds the queue full is lost, and the router sends it again.
                LinkAction::Send(link, lane, frame) => {
                    if let Some(frames) = links.get(&link) {
                        let _ = frames.try_send((lane, frame));
                    }
                }
                LinkAction::Close(link, _) => {
                    links.remove(&link);
                }
            }
        }
        links.retain(|_, frames| !frames.is_closed());
        if let Some(layout) = router.layout() {
            exchange.set_layout(layout);
        }
        exchange.complete(router.outcomes());
        if let Some(deadline) =
            router.deadline().filter(|&deadline| armed.is_none_or(|armed| deadline < armed))
        {
            timer.as_mut().reset(start + deadline.since(Instant::default()));
            armed = Some(deadline);
        }
    }
}
