//! A router with its callers, on the real clock. Whoever has the links drives it.

use std::{task::Waker, time::Instant};

use loggos_net::link::{LinkAction, LinkEvent};

use crate::{
    exchange::{CloseOnDrop, Submission, SubmissionQueue, Token},
    router::{Operation, Router},
};

/// Takes calls from an exchange, and leaves their outcomes there. Dropping it fails those that wait.
pub struct Session {
    router: Router<Token>,
    exchange: CloseOnDrop,
    queue: SubmissionQueue,
    /// The router's time counts from here.
    start: Instant,
    last_turn: Instant,
}

impl Session {
    pub(crate) fn new(router: Router<Token>, exchange: CloseOnDrop) -> Self {
        let start = Instant::now();
        Self { router, exchange, queue: SubmissionQueue::default(), start, last_turn: start }
    }

    /// Takes what has happened on its links and what callers have left, and ends the calls that are done.
    /// `waker` is woken when a caller next leaves one. Returns false once the client is closed.
    pub fn turn(&mut self, events: impl IntoIterator<Item = LinkEvent>, waker: &Waker) -> bool {
        if !self.exchange.collect(&mut self.queue, Some(waker)) {
            return false;
        }
        self.last_turn = Instant::now();
        let now = self.router_time(self.last_turn);
        for event in events {
            self.router.handle_link(event, now);
        }
        self.submit(now);
        self.router.step(now);
        self.complete();
        true
    }

    /// The next thing for its links to do.
    pub fn poll_link(&mut self) -> Option<LinkAction> {
        self.router.poll_link()
    }

    /// When to take the next turn, if no input comes first.
    pub fn deadline(&self) -> Option<Instant> {
        self.router.deadline().map(|at| self.start + at.since(Default::default()))
    }

    pub(crate) fn last_turn(&self) -> Instant {
        self.last_turn
    }

    /// Fails the calls whose time is up, and sends nothing.
    pub(crate) fn expire(&mut self) {
        if self.exchange.collect(&mut self.queue, None) {
            let now = self.router_time(Instant::now());
            self.submit(now);
            self.router.expire(now);
            self.complete();
        }
    }

    fn complete(&mut self) {
        if let Some(layout) = self.router.layout() {
            self.exchange.set_layout(layout);
        }
        self.exchange.complete(self.router.outcomes());
    }

    fn submit(&mut self, now: loggos_core::Instant) {
        self.queue.drain(|Submission { kind, version, to, timeout }, token, command| {
            self.router.submit(Operation { kind, version, to, deadline: now + timeout, token }, command, now);
        });
        if let Some(is_withdrawn) = self.queue.take_withdrawn() {
            self.router.withdraw(is_withdrawn, now);
        }
    }

    fn router_time(&self, at: Instant) -> loggos_core::Instant {
        loggos_core::Instant::default() + (at - self.start)
    }
}
