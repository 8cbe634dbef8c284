//! Exactly once: the replies that a group keeps until their clients have seen them.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{Bundle, ClientId, Context, Slot, Stamp, limits::ITEM_BYTES};
use rkyv::{Archive, Deserialize, Serialize};

use super::Semantics;
use crate::Request;

/// What became of a chosen request.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Delivered {
    /// It ran just now, with these replies. If there are fewer than commands, the rest did not run.
    Applied(Bundle),
    /// It ran before, with these replies.
    Repeated(Bundle),
    /// It did not run now, because it may have run before its client was forgotten.
    Forgotten,
    /// It did not run now, because its client no longer waits for it.
    Abandoned,
}

pub(super) struct Sessions {
    limits: Semantics,
    by_client: BTreeMap<ClientId, Session>,
    by_last_use: BTreeSet<(Slot, ClientId)>,
    /// The cost of all replies.
    bytes: usize,
    /// The last slot in which a client that is now forgotten was active.
    forgotten: Slot,
}

#[derive(Clone, Archive, Serialize, Deserialize)]
struct Session {
    last_use: Slot,
    last_time: Stamp,
    /// Whatever this client did up to this slot may have been forgotten.
    forgotten: Slot,
    acknowledged: u64,
    /// By sequence number. There are no more than a client's window.
    replies: Vec<(u64, Bundle)>,
}

/// The sessions as a snapshot holds them.
#[derive(Archive, Serialize, Deserialize)]
pub(super) struct Table {
    forgotten: Slot,
    sessions: Vec<(ClientId, Session)>,
}

impl Sessions {
    pub(super) fn new(limits: Semantics) -> Self {
        Self {
            limits,
            by_client: BTreeMap::new(),
            by_last_use: BTreeSet::new(),
            bytes: 0,
            forgotten: Slot(0),
        }
    }

    /// Goes by other limits from now on.
    pub(super) fn set_limits(&mut self, limits: Semantics) {
        self.limits = limits;
        self.bytes = self.by_client.values().map(|session| session.cost(&limits)).sum();
    }

    /// Calls `run` if a chosen request has certainly not run before, and remembers its replies.
    /// After an error the sessions are of no more use.
    pub(super) fn once<E>(
        &mut self,
        request: &Request,
        context: &Context,
        run: impl FnOnce() -> Result<Bundle, E>,
    ) -> Result<Delivered, E> {
        let forgotten = self.forgotten;
        if request.after < forgotten && !self.by_client.contains_key(&request.client) {
            return Ok(Delivered::Forgotten);
        }
        let (last_use, last_time) = (context.slot, context.time);
        let fresh = || Session { last_use, last_time, forgotten, acknowledged: 0, replies: Vec::new() };
        let session = self.by_client.entry(request.client).or_insert_with(fresh);
        self.by_last_use.remove(&(session.last_use, request.client));
        self.by_last_use.insert((last_use, request.client));
        self.bytes -= session.cost(&self.limits);
        (session.last_use, session.last_time) = (last_use, last_time);
        session.acknowledged = session.acknowledged.max(request.acknowledged);
        session.replies.retain(|(sequence, _)| *sequence >= session.acknowledged);

        let delivered = if request.sequence < session.acknowledged {
            Delivered::Abandoned
        } else if let Some(replies) = session.replies_to(request) {
            Delivered::Repeated(replies.clone())
        } else if request.after < session.forgotten {
            // A newer request brought the client back, but not the memory of this one.
            Delivered::Forgotten
        } else {
            let replies = run()?;
            session.replies.push((request.sequence, replies.clone()));
            Delivered::Applied(replies)
        };
        self.bytes += session.cost(&self.limits);
        self.forget(context.time);
        Ok(delivered)
    }

    pub(super) fn remembers(&self, request: &Request) -> bool {
        self.by_client.get(&request.client).is_some_and(|session| session.replies_to(request).is_some())
    }

    pub(super) fn size(&self) -> usize {
        self.bytes + self.len() * ITEM_BYTES
    }

    pub(super) fn len(&self) -> usize {
        self.by_client.len()
    }

    /// Forgets the clients that have been idle longest, while any bound is passed.
    fn forget(&mut self, now: Stamp) {
        while let Some(&(last_use, client)) = self.by_last_use.first() {
            let session = &self.by_client[&client];
            let is_idle =
                u128::from(now.0.saturating_sub(session.last_time.0)) > self.limits.client_idle.as_micros();
            if !is_idle
                && self.by_client.len() <= self.limits.clients
                && self.bytes <= self.limits.session_bytes
            {
                return;
            }
            (self.bytes, self.forgotten) = (self.bytes - session.cost(&self.limits), last_use);
            self.by_last_use.pop_first();
            self.by_client.remove(&client);
        }
    }

    pub(super) fn to_table(&self) -> Table {
        Table { forgotten: self.forgotten, sessions: self.by_client.clone().into_iter().collect() }
    }

    pub(super) fn load(&mut self, Table { forgotten, sessions }: Table) {
        self.forgotten = forgotten;
        self.by_last_use = sessions.iter().map(|(client, session)| (session.last_use, *client)).collect();
        self.by_client = sessions.into_iter().collect();
        self.set_limits(self.limits);
    }
}

impl Session {
    fn replies_to(&self, request: &Request) -> Option<&Bundle> {
        self.replies.iter().find(|(sequence, _)| *sequence == request.sequence).map(|(_, replies)| replies)
    }

    fn cost(&self, limits: &Semantics) -> usize {
        self.replies.iter().map(|(_, replies)| limits.reply_overhead_bytes + replies.as_bytes().len()).sum()
    }
}
