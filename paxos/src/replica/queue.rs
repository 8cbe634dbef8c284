//! Requests that wait for a slot.

use std::collections::VecDeque;

use loggos_core::{Budget, Stamp};

use crate::{Batch, ReplicaContext, Request};

/// There is no batching timer: a batch is whatever gathered here while the pipeline was full.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash)]
pub(super) struct Queue {
    requests: VecDeque<Request>,
}

impl Queue {
    pub(super) fn is_empty(&self) -> bool {
        self.requests.is_empty()
    }

    pub(super) fn push(&mut self, request: Request) {
        self.requests.push_back(request);
    }

    pub(super) fn withdraw(&mut self, mut is_unwanted: impl FnMut(&Request) -> bool) {
        self.requests.retain(|request| !is_unwanted(request));
    }

    /// The oldest requests, as many as fit in a slot.
    pub(super) fn seal(&mut self, stamp: Stamp, context: &ReplicaContext) -> Option<Batch> {
        let (mut bytes, mut commands) =
            (Budget::new(context.limits.batch_bytes), Budget::new(context.tuning.max_batch));
        let fits = |request: &&Request| bytes.spend(request.cost()) && commands.spend(request.commands.len());
        let count = self.requests.iter().take_while(fits).count();
        let requests = self.requests.drain(..count).collect();
        (count > 0).then_some(Batch { stamp, requests, ..Batch::default() })
    }

    pub(super) fn into_requests(self) -> VecDeque<Request> {
        self.requests
    }
}
