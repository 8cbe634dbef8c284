//! Total-order delivery (the paper's section 3.4): chosen batches reach the state machine in the
//! order of their slots, and each request at most once.

mod descent;
mod image;
mod import;
mod semantics;
mod sessions;
mod split;
mod staging;

use std::{cell::Cell, convert::Infallible, ops::Deref, sync::Arc};

use arrayvec::ArrayVec;
use descent::Descent;
pub use import::{ImportOutcome, ImportStep};
use loggos_core::{
    Bundle, BundleBuilder, Context, GroupId, Mismatch, Slot, Stamp, StateMachine, Support, Unreadable,
    Version,
};
pub use semantics::Semantics;
pub use sessions::Delivered;
use sessions::Sessions;
use staging::Import;

use crate::{Batch, ProtocolLimits, Request, VoterConfig};

/// Items shown to [`StateMachine::prefetch`] at once: few enough to stay in the nearest cache.
const PREFETCH: usize = 32;
/// The room that is set aside for each reply, on a guess.
const REPLY_BYTES: usize = 20;
/// The largest buffer for replies that is kept.
const SPARE_REPLY_BYTES: usize = 64 << 10;

thread_local! {
    /// The buffer into which state machines write a reply. All of a thread's groups share it.
    static SPARE_REPLY: Cell<Vec<u8>> = const { Cell::new(Vec::new()) };
}

/// A state machine, and all else that is a function of the log.
pub struct Delivery<M> {
    machine: M,
    context: Context,
    config: VoterConfig,
    sessions: Sessions,
    descent: Descent,
    import: Import,
    /// The states that splits have made, until they are taken.
    children: Vec<Self>,
    version: Version,
    support: Arc<Support>,
    limits: Arc<ProtocolLimits>,
}

impl<M: StateMachine> Delivery<M> {
    /// Delivery to `machine`, from the first slot on. It reads only what `support` covers.
    pub fn new(
        group: GroupId,
        machine: M,
        origin: VoterConfig,
        support: Arc<Support>,
        limits: &Arc<ProtocolLimits>,
    ) -> Self {
        let mut context = Context::default();
        context.group = group;
        Self {
            machine,
            context,
            config: origin,
            sessions: Sessions::new(*limits.semantics(Version::FIRST)),
            descent: Descent::default(),
            import: Import::default(),
            children: Vec::new(),
            version: Version::FIRST,
            support,
            limits: limits.clone(),
        }
    }

    /// Takes a blank state to the version that the cluster was founded with.
    pub fn begin_at(&mut self, version: Version) -> Result<(), Unreadable> {
        let Context { group, slot, .. } = self.context;
        self.raise(version).map_err(|mismatch| Unreadable { group, slot, mismatch })
    }

    /// The version as of the last slot applied.
    pub fn version(&self) -> Version {
        self.version
    }

    /// The group.
    pub fn group(&self) -> GroupId {
        self.context.group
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
    pub fn config(&self) -> &VoterConfig {
        &self.config
    }

    /// See [`VoterConfig::raise`].
    pub fn begin_generation(&mut self, origin: &VoterConfig) {
        self.config.raise(origin);
    }

    /// Whether `request` has run, and its replies are still kept.
    pub fn remembers(&self, request: &Request) -> bool {
        self.sessions.remembers(request)
    }

    /// Roughly the bytes of its state, with the replies that it remembers.
    pub fn size(&self) -> usize {
        self.machine.size() as usize + self.remembered_bytes()
    }

    /// Those of the replies alone, and of any backup that is being restored.
    pub fn remembered_bytes(&self) -> usize {
        self.sessions.size() + self.import.size()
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
    ///
    /// After an error the state may hold a part of the slot, and must be neither read nor saved.
    pub fn apply(
        &mut self,
        batch: &Batch,
        mut report: impl FnMut(&Request, Delivered),
    ) -> Result<Option<Bundle>, Unreadable> {
        self.context.slot = self.context.slot.next();
        self.context.time = self.context.time.max(batch.stamp);
        let Context { group, slot, .. } = self.context;
        let unreadable = |mismatch| Unreadable { group, slot, mismatch };

        // A blank state may be of a version that the program has dropped, and then only a snapshot can help.
        self.support.check(self.version).map_err(unreadable)?;
        if !self.version.covers(batch.version) {
            self.raise(batch.version).map_err(unreadable)?;
        }
        self.config.advance(slot, batch);
        let woken = self.machine.alarm().filter(|&alarm| alarm <= self.context.time).map(|_| {
            let mut report = Vec::new();
            self.machine.wake(&self.context, &mut report);
            Bundle::from_iter([report])
        });
        for request in &batch.requests {
            report(request, self.deliver(request).map_err(unreadable)?);
        }
        if let Some(split) = &batch.split {
            self.split(split).map_err(unreadable)?;
        }
        Ok(woken)
    }

    /// Answers queries that are written for `version` from the present state: all, or as many as fill one
    /// reply.
    pub fn query(&self, version: u32, queries: &Bundle) -> Bundle {
        let limit = self.limits.semantics(self.version).reply_bytes;
        let Ok(replies) = answer(&self.machine, queries, limit, |machine, query, reply| {
            machine.query_versioned(version, query, reply);
            Ok::<_, Infallible>(())
        });
        replies
    }

    fn deliver(&mut self, request: &Request) -> Result<Delivered, Mismatch> {
        if request.version == Version::ENGINE {
            return self.deliver_import(request);
        }
        self.import.abandon();
        let unreadable = |reason| Mismatch::Command { version: request.version, reason };
        if request.version > self.version.machine {
            return Err(unreadable(format!("the group is at version {}", self.version.machine)));
        }
        self.support.check(Version { machine: request.version, ..Version::FIRST })?;
        let mut context = self.context;
        context.command_version = request.version;
        let apply = |machine: &mut &mut M, command: &[u8], reply: &mut Vec<u8>| {
            machine.try_apply(&context, command, reply)
        };
        let limit = self.limits.semantics(self.version).reply_bytes;
        let run = || answer(&mut self.machine, &request.commands, limit, apply);
        self.sessions.once(request, &context, self.descent.splits, run).map_err(unreadable)
    }

    /// Takes the state to `version`, through each version of the machine on the way.
    fn raise(&mut self, version: Version) -> Result<(), Mismatch> {
        let version = self.version.join(version);
        self.support.check_reached(version)?;
        self.migrate(self.version.machine.max(self.support.oldest), version.machine);
        self.set_version(version);
        Ok(())
    }

    fn migrate(&mut self, from: u32, to: u32) {
        for machine in from + 1..=to {
            (self.context.version, self.context.command_version) = (machine, machine);
            self.machine.upgrade(&self.context);
        }
    }

    fn set_version(&mut self, version: Version) {
        (self.version, self.context.version, self.context.command_version) =
            (version, version.machine, version.machine);
        self.sessions.set_limits(*self.limits.semantics(version));
    }
}

/// Runs `items` in order until their replies reach `limit` bytes.
fn answer<R: Deref<Target: StateMachine>, E>(
    mut machine: R,
    items: &Bundle,
    limit: usize,
    mut run: impl FnMut(&mut R, &[u8], &mut Vec<u8>) -> Result<(), E>,
) -> Result<Bundle, E> {
    let (mut items, mut reply) = (items.iter(), SPARE_REPLY.take());
    let mut replies = BundleBuilder::with_capacity(items.len(), items.len() * REPLY_BYTES);
    'all: while items.len() > 0 {
        let few = ArrayVec::<_, PREFETCH>::from_iter(items.by_ref().take(PREFETCH));
        machine.prefetch(&few);
        for item in few {
            reply.clear();
            run(&mut machine, item, &mut reply)?;
            replies.push(&reply);
            if replies.bytes() >= limit {
                break 'all;
            }
        }
    }
    if reply.capacity() <= SPARE_REPLY_BYTES {
        SPARE_REPLY.set(reply);
    }
    Ok(replies.finish())
}
