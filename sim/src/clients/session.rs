//! One client's router, on the simulated clock and network.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use loggos_client::{
    Error,
    internal::{ClientLimits, Destination, Kind, Operation, Router},
};
use loggos_core::{ClientId, Instant, Routing};
use loggos_net::{Cluster, link::LinkAction};

use crate::env::{Env, Event, Input, Thread};

/// A call, as a router takes it. Its outcome comes back with its `token`.
pub(super) struct Request {
    pub(super) kind: Kind,
    /// The version of the state machine that it is written for.
    pub(super) version: u32,
    pub(super) to: Destination,
    pub(super) bytes: Vec<u8>,
    pub(super) token: usize,
}

/// What came of a router's turn.
pub(super) struct Output {
    pub(super) outcomes: Vec<(usize, Result<Bytes, Error>)>,
    pub(super) actions: Vec<LinkAction>,
    pub(super) deadline: Option<Duration>,
}

/// A client's clock is the true one.
pub(super) struct Session {
    index: usize,
    router: Router<usize>,
    /// For a busy client: the longest that it waits after an outcome before its next call.
    think: Option<Duration>,
}

impl Session {
    pub(super) fn new(index: usize, cluster: &Cluster, limits: ClientLimits, env: &mut Env) -> Self {
        env.spawn(Thread::Client(index));
        let router = Router::new(ClientId(env.rng().u128(..)), cluster, None, Arc::new(limits));
        Self { index, router, think: None }
    }

    pub(super) fn thread(&self) -> Thread {
        Thread::Client(self.index)
    }

    /// The routing as far as it has heard, in a cluster that was founded with so many groups.
    pub(super) fn routing(&self, first_groups: u32) -> Routing {
        self.router.layout().map_or(Routing::new(first_groups), |layout| layout.routing())
    }

    pub(super) fn is_busy(&self) -> bool {
        self.think.is_some()
    }

    /// Keeps `width` calls going, with pauses of up to `think`.
    pub(super) fn keep_busy(&mut self, width: usize, think: Duration, env: &mut Env) {
        self.think = Some(think);
        (0..width).for_each(|_| env.schedule(env.now(), Event::Call(self.index)));
    }

    pub(super) fn retire(&mut self) {
        self.think = None;
    }

    /// If it is busy, has it make its next call after a pause.
    pub(super) fn think(&self, env: &mut Env) {
        if let Some(think) = self.think {
            env.schedule_within(think, Event::Call(self.index));
        }
    }

    pub(super) fn submit(&mut self, request: Request, timeout: Duration, env: &mut Env) {
        let Request { kind, version, to, bytes, token } = request;
        let now = Instant::default() + env.now();
        self.router.submit(Operation { kind, version, to, deadline: now + timeout, token }, &bytes, now);
        env.wake_soon(self.thread());
    }

    pub(super) fn turn(&mut self, env: &mut Env) -> Output {
        let now = Instant::default() + env.now();
        for input in env.take_inputs(self.thread()) {
            let Input::Link(event) = input else { unreachable!("a client has only links") };
            self.router.handle_link(event, now);
        }
        self.router.step(now);
        let actions = Vec::from_iter(std::iter::from_fn(|| self.router.poll_link()));
        let outcomes = Vec::from_iter(self.router.outcomes());
        Output { outcomes, actions, deadline: self.router.deadline().map(|at| Duration::from_nanos(at.0)) }
    }
}
