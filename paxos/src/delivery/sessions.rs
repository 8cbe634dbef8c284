//! Exactly once: the replies that a group keeps until their clients have seen them.

use std::collections::{BTreeMap, hash_map::Entry};

use foldhash::HashMap;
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
    /// It has not run and never will, because it was routed before a split of the group.
    Stale,
    /// It did not run now, because it was routed after a split that a recovery has undone.
    Early,
}

pub(super) struct Sessions {
    limits: Semantics,
    by_client: HashMap<ClientId, Session>,
    /// Each client once, under the slot and with the time of some use of its session. Only a client that is
    /// about to be forgotten is filed anew under its last use, so that a request need not touch this.
    by_use: BTreeMap<(Slot, ClientId), Stamp>,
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
        Self { limits, by_client: HashMap::default(), by_use: BTreeMap::new(), bytes: 0, forgotten: Slot(0) }
    }

    /// Goes by other limits from now on.
    pub(super) fn set_limits(&mut self, limits: Semantics) {
        self.limits = limits;
        self.bytes = self.by_client.values().map(|session| session.cost(&limits)).sum();
    }

    /// Calls `run` if a chosen request has certainly not run before, and remembers its replies.
    /// The group has had so many `splits`. After an error the sessions are of no more use.
    pub(super) fn once<E>(
        &mut self,
        request: &Request,
        context: &Context,
        splits: u8,
        run: impl FnOnce() -> Result<Bundle, E>,
    ) -> Result<Delivered, E> {
        let (last_use, last_time, forgotten) = (context.slot, context.time, self.forgotten);
        let session = match self.by_client.entry(request.client) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(_) if request.after < forgotten => return Ok(Delivered::Forgotten),
            Entry::Vacant(unknown) => {
                self.by_use.insert((last_use, request.client), last_time);
                unknown.insert(Session {
                    last_use,
                    last_time,
                    forgotten,
                    acknowledged: 0,
                    replies: Vec::new(),
                })
            }
        };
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
        } else if request.splits != splits {
            // Only now is it certain that it did not run before the split, and may be sent elsewhere.
            if request.splits < splits { Delivered::Stale } else { Delivered::Early }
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

    /// Whether it has ever seen a request.
    pub(super) fn has_been_used(&self) -> bool {
        !self.by_client.is_empty() || self.forgotten > Slot(0)
    }

    pub(super) fn size(&self) -> usize {
        self.bytes + self.len() * ITEM_BYTES
    }

    pub(super) fn len(&self) -> usize {
        self.by_client.len()
    }

    /// Forgets the clients that have been idle longest, while any bound is passed.
    fn forget(&mut self, now: Stamp) {
        // The log's time never runs backwards, so no client has been idle since before the first entry.
        while let Some(first) = self.by_use.first_entry() {
            let is_idle =
                u128::from(now.0.saturating_sub(first.get().0)) > self.limits.client_idle.as_micros();
            if !is_idle
                && self.by_client.len() <= self.limits.clients
                && self.bytes <= self.limits.session_bytes
            {
                return;
            }
            let ((filed, client), _) = first.remove_entry();
            let session = &self.by_client[&client];
            if filed < session.last_use {
                self.by_use.insert((session.last_use, client), session.last_time);
            } else {
                (self.bytes, self.forgotten) = (self.bytes - session.cost(&self.limits), filed);
                self.by_client.remove(&client);
            }
        }
    }

    /// Equal sessions give equal tables.
    pub(super) fn to_table(&self) -> Table {
        let mut sessions = Vec::from_iter(self.by_client.clone());
        sessions.sort_unstable_by_key(|&(client, _)| client);
        Table { forgotten: self.forgotten, sessions }
    }

    pub(super) fn load(&mut self, Table { forgotten, sessions }: Table) {
        self.forgotten = forgotten;
        self.by_client = sessions.into_iter().collect();
        let uses = self.by_client.iter().map(|(&client, it)| ((it.last_use, client), it.last_time));
        self.by_use = uses.collect();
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
