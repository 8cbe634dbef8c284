//! Total-order delivery (the paper's section 3.4): chosen batches reach the state machine in the
//! order of their slots, and each request at most once.

mod image;
mod sessions;

use std::{ops::Deref, sync::Arc};

use sessions::Sessions;

use crate::{
    Batch, Bundle, BundleBuilder, Context, GroupId, Limits, Request, Roster, Slot, Stamp, StateMachine,
};

/// Items shown to [`StateMachine::prefetch`] at once: few enough to stay in the nearest cache.
const PREFETCH: usize = 32;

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

/// A state machine, and all else that is a function of the log.
pub struct Delivery<M> {
    machine: M,
    context: Context,
    roster: Roster,
    sessions: Sessions,
    reply_bytes: usize,
}

impl<M: StateMachine> Delivery<M> {
    /// Delivery to `machine`, from the first slot on.
    pub fn new(group: GroupId, machine: M, origin: Roster, limits: &Arc<Limits>) -> Self {
        let context = Context { group, ..Context::default() };
        Self {
            machine,
            context,
            roster: origin,
            sessions: Sessions::new(limits.clone()),
            reply_bytes: limits.reply_bytes,
        }
    }

    /// The last slot applied.
    pub fn applied(&self) -> Slot {
        self.context.slot
    }

    /// The log's time there.
    pub fn time(&self) -> Stamp {
        self.context.time
    }

    /// Who votes after the last slot applied.
    pub fn roster(&self) -> &Roster {
        &self.roster
    }

    /// See [`Roster::raise`].
    pub fn begin_generation(&mut self, origin: &Roster) {
        self.roster.raise(origin);
    }

    /// Whether `request` has run, and its replies are still kept.
    pub fn remembers(&self, request: &Request) -> bool {
        self.sessions.remembers(request)
    }

    /// Roughly the bytes of its state, with the replies that it remembers.
    pub fn size(&self) -> usize {
        self.machine.size() as usize + self.sessions.size()
    }

    /// How many clients it remembers.
    pub fn clients(&self) -> usize {
        self.sessions.len()
    }

    /// The state machine.
    pub fn machine(&self) -> &M {
        &self.machine
    }

    /// The state machine, to make its state durable.
    pub fn machine_mut(&mut self) -> &mut M {
        &mut self.machine
    }

    /// Applies the batch of the next slot, and reports on each of its requests. If the machine was
    /// woken first, returns what it said, as one item.
    pub fn apply(&mut self, batch: &Batch, mut report: impl FnMut(&Request, Delivered)) -> Option<Bundle> {
        self.context.slot = self.context.slot.next();
        self.context.time = self.context.time.max(batch.stamp);
        self.roster.advance(self.context.slot, batch);
        let woken = self.machine.alarm().filter(|&alarm| alarm <= self.context.time).map(|_| {
            let mut report = Vec::new();
            self.machine.wake(&self.context, &mut report);
            Bundle::from_iter([report])
        });
        for request in &batch.requests {
            let apply = |machine: &mut &mut M, command: &[u8], reply: &mut Vec<u8>| {
                machine.apply(&self.context, command, reply)
            };
            let run = || answer(&mut self.machine, &request.commands, self.reply_bytes, apply);
            let delivered = self.sessions.once(request, &self.context, run);
            report(request, delivered);
        }
        woken
    }

    /// Answers queries from the present state: all, or as many as fill one reply.
    pub fn query(&self, queries: &Bundle) -> Bundle {
        answer(&self.machine, queries, self.reply_bytes, |machine, query, reply| machine.query(query, reply))
    }
}

/// Runs `items` in order until their replies reach `limit` bytes.
fn answer<R: Deref<Target: StateMachine>>(
    mut machine: R,
    items: &Bundle,
    limit: usize,
    mut run: impl FnMut(&mut R, &[u8], &mut Vec<u8>),
) -> Bundle {
    let items = Vec::from_iter(items.iter());
    let mut replies = BundleBuilder::with_capacity(items.len(), items.len() * 20);
    let mut reply = Vec::new();
    for (index, item) in items.iter().enumerate() {
        if index.is_multiple_of(PREFETCH) {
            machine.prefetch(&items[index..items.len().min(index + PREFETCH)]);
        }
        reply.clear();
        run(&mut machine, item, &mut reply);
        replies.push(&reply);
        if replies.bytes() >= limit {
            break;
        }
    }
    replies.finish()
}
