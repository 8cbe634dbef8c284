//! Exactly once: the replies that a group keeps until their clients have seen them.

use std::collections::{BTreeMap, BTreeSet};

use super::Delivered;
use crate::{Bundle, ClientId, Request, Slot};

pub(super) struct Sessions {
    capacity: usize,
    by_client: BTreeMap<ClientId, Session>,
    by_last_use: BTreeSet<(Slot, ClientId)>,
    /// The last slot in which a client that is now forgotten was active.
    forgotten: Slot,
}

pub(super) struct Session {
    last_use: Slot,
    /// Whatever this client did up to this slot may have been forgotten.
    forgotten: Slot,
    acknowledged: u64,
    replies: BTreeMap<u64, Bundle>,
}

pub(super) enum Standing<'a> {
    /// The request has certainly not run. Its replies belong in this session.
    New(&'a mut Session),
    /// The request must not run.
    Known(Delivered),
}

impl Sessions {
    pub(super) fn new(capacity: usize) -> Self {
        Self { capacity, by_client: BTreeMap::new(), by_last_use: BTreeSet::new(), forgotten: Slot(0) }
    }

    /// Decides whether a request that was chosen in `slot` may run.
    pub(super) fn admit(&mut self, request: &Request, slot: Slot) -> Standing<'_> {
        let forgotten = self.forgotten;
        if !self.by_client.contains_key(&request.client) {
            if request.after < forgotten {
                return Standing::Known(Delivered::Forgotten);
            }
            self.make_room();
        }
        let fresh = || Session { last_use: slot, forgotten, acknowledged: 0, replies: BTreeMap::new() };
        let session = self.by_client.entry(request.client).or_insert_with(fresh);
        self.by_last_use.remove(&(session.last_use, request.client));
        self.by_last_use.insert((slot, request.client));
        session.last_use = slot;
        session.acknowledge(request.acknowledged);

        if request.sequence < session.acknowledged {
            Standing::Known(Delivered::Abandoned)
        } else if let Some(replies) = session.replies.get(&request.sequence) {
            Standing::Known(Delivered::Repeated(replies.clone()))
        } else if request.after < session.forgotten {
            // A newer request brought the client back, but not the memory of this one.
            Standing::Known(Delivered::Forgotten)
        } else {
            Standing::New(session)
        }
    }

    fn make_room(&mut self) {
        if self.by_client.len() >= self.capacity
            && let Some((last_use, client)) = self.by_last_use.pop_first()
        {
            self.by_client.remove(&client);
            self.forgotten = last_use;
        }
    }
}

impl Session {
    pub(super) fn remember(&mut self, request: &Request, replies: Bundle) {
        self.replies.insert(request.sequence, replies);
    }

    fn acknowledge(&mut self, below: u64) {
        self.acknowledged = self.acknowledged.max(below);
        while let Some(oldest) = self.replies.first_entry().filter(|oldest| *oldest.key() < self.acknowledged)
        {
            oldest.remove();
        }
    }
}
