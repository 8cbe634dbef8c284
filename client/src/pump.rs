//! The task that runs a [`Router`] on tokio.

use std::{collections::BTreeMap, pin::pin, sync::Arc};

use loggos_core::{Instant, limits::THREAD_QUEUE};
use loggos_net::link::LinkAction;
use tokio::sync::mpsc;

use crate::{
    Transport,
    exchange::{Closer, Submission, Token, Tray},
    router::{Operation, Router},
    transport::spawn_link,
};

/// Runs until the last handle is dropped.
pub(crate) async fn run(mut router: Router<Token>, closer: Closer, transport: Arc<dyn Transport>) {
    let (exchange, start) = (&closer.0, tokio::time::Instant::now());
    let (reporter, mut reports) = mpsc::channel(THREAD_QUEUE);
    let (mut links, mut tray, mut events) = (BTreeMap::new(), Tray::default(), Vec::new());
    let (mut timer, mut armed) = (pin!(tokio::time::sleep_until(start)), None);
    loop {
        tokio::select! {
            biased;
            _ = reports.recv_many(&mut events, THREAD_QUEUE) => {}
            () = exchange.bell.notified() => {}
            () = &mut timer, if armed.is_some() => armed = None,
        }
        if !exchange.collect(&mut tray) {
            return;
        }

        let now = Instant::default() + start.elapsed();
        events.drain(..).for_each(|event| router.handle_link(event, now));
        let mut bytes = &tray.bytes[..];
        for (Submission { kind, version, route, timeout }, token) in tray.submissions.drain(..) {
            let command = bytes.split_off(..token.length as usize).expect("each submission left its bytes");
            router.submit(Operation { kind, version, route, deadline: now + timeout, token }, command);
        }
        tray.bytes.clear();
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
        if let Some(layout) = router.layout() {
            exchange.layout.get_or_init(|| layout);
        }
        exchange.settle(router.outcomes());
        if let Some(deadline) =
            router.deadline().filter(|&deadline| armed.is_none_or(|armed| deadline < armed))
        {
            timer.as_mut().reset(start + deadline.since(Instant::default()));
            armed = Some(deadline);
        }
    }
}
