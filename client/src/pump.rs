//! The task that connects a client's session to the network.

use std::{future::poll_fn, task::Poll};

use crate::{
    links::{Certificates, Links},
    session::Session,
};

/// Runs until the last handle is dropped.
pub(crate) async fn run(mut session: Session, certificates: Certificates) {
    let (mut links, mut events) = (Links::new(certificates), Vec::new());
    poll_fn(|cx| {
        links.receive(cx, &mut events);
        if !session.turn(events.drain(..), cx.waker()) {
            return Poll::Ready(());
        }
        while let Some(action) = session.poll_link() {
            links.act(action);
        }
        links.flush(cx, session.deadline());
        Poll::Pending
    })
    .await
}
