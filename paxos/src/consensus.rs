//! Round-based consensus (the paper's sections 3.2 and 4.2), for all the slots of one ballot.
//!
//! The paper's `propose` reads a slot's register, then writes what it found there, or else its
//! own value. Section 6.4 lets a stable leader skip the read, one slot at a time, which would
//! serialise a pipeline. Here a ballot's first read covers all later slots, and once it commits
//! it is the *permission* to write any of them directly, until a higher ballot withdraws it.

use std::collections::BTreeMap;

use loggos_core::{NodeId, Slot};

use crate::{
    Ballot, Batch, Env, Span,
    register::{Reading, Register, RegisterOutcome},
};

/// One ballot's attempt to fill the log.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Consensus {
    permission: Option<Permission>,
    /// The last slot that was proposed, or known to be chosen from the start.
    proposed: Slot,
    /// What earlier ballots left in slots that are yet to be proposed.
    inherited: BTreeMap<Slot, (Ballot, Batch)>,
    /// With the fast path off: proposals that wait for the read of their own slot.
    reading: BTreeMap<Slot, Batch>,
}

/// What a ballot's first read established.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Permission {
    /// Slots up to this one were chosen before. The ballot proposes only beyond it.
    pub floor: Slot,
    /// No earlier ballot has chosen, or ever will choose, a slot beyond this one.
    pub horizon: Slot,
}

/// What consensus has to say after an operation on the register.
#[derive(Debug, PartialEq, Eq)]
pub enum Verdict {
    /// The permission is earned. This node holds the slots up to its floor.
    Permitted(NodeId),
    /// The paper's `commit`: this batch is chosen in this slot.
    Decided(Slot, Batch),
    /// This proposal gave way to a batch found in its slot, and was written nowhere.
    Displaced(Batch),
    /// The paper's `abort`, with the higher ballot if it is known. Nothing more may be proposed.
    Aborted(Option<Ballot>),
}

impl Consensus {
    /// Asks for the permission, for all slots after `chosen`.
    pub fn begin(chosen: Slot, register: &mut impl Register, env: &mut Env<'_>) -> Self {
        register.read(chosen.next(), Span::Onward, env);
        Self { permission: None, proposed: chosen, inherited: BTreeMap::new(), reading: BTreeMap::new() }
    }

    /// The permission, once it is earned.
    pub fn permission(&self) -> Option<Permission> {
        self.permission
    }

    /// The last slot in use.
    pub fn proposed(&self) -> Slot {
        self.proposed
    }

    /// Takes note of slots that were learned from elsewhere while the first read was under way.
    pub fn skip_to(&mut self, chosen: Slot) {
        if self.permission.is_none() {
            self.proposed = self.proposed.max(chosen);
        }
    }

    /// Proposes in the next slot, which needs the permission. That is what an earlier ballot left
    /// there, or a no-op if it left a gap, or else whatever `fresh` returns. Says if there was anything.
    pub fn propose(
        &mut self,
        fresh: impl FnOnce() -> Option<Batch>,
        register: &mut impl Register,
        env: &mut Env<'_>,
    ) -> bool {
        let permission = self.permission.expect("a proposal needs the permission");
        let slot = self.proposed.next();
        if slot <= permission.horizon {
            let batch = self.inherited.remove(&slot).map(|(_, batch)| batch).unwrap_or_default();
            register.write(slot, batch, env);
        } else if let Some(batch) = fresh() {
            if env.context.tuning.fast_path {
                register.write(slot, batch, env);
            } else {
                self.reading.insert(slot, batch);
                register.read(slot, Span::Single, env);
            }
        } else {
            return false;
        }
        self.proposed = slot;
        true
    }

    /// Takes the end of an operation on the register.
    pub fn handle(
        &mut self,
        outcome: RegisterOutcome,
        register: &mut impl Register,
        env: &mut Env<'_>,
    ) -> Option<Verdict> {
        match outcome {
            RegisterOutcome::Written(slot, batch) => Some(Verdict::Decided(slot, batch)),
            RegisterOutcome::Aborted(by) => Some(Verdict::Aborted(Some(by))),
            RegisterOutcome::Read(Reading { span: Span::Onward, chosen, holder, mut found, .. }) => {
                let floor = self.proposed.max(chosen);
                self.inherited = found.split_off(&floor.next());
                let horizon = self.inherited.keys().next_back().copied().unwrap_or(floor);
                (self.proposed, self.permission) = (floor, Some(Permission { floor, horizon }));
                Some(Verdict::Permitted(holder))
            }
            // This ballot has not written the slot yet, so a higher one must have chosen it.
            RegisterOutcome::Read(Reading { from, chosen, .. }) if chosen >= from => {
                Some(Verdict::Aborted(None))
            }
            RegisterOutcome::Read(Reading { from: slot, mut found, .. }) => {
                let own = self.reading.remove(&slot).expect("a slot is read only for a proposal");
                let (batch, displaced) = match found.remove(&slot) {
                    Some((_, batch)) => (batch, Some(Verdict::Displaced(own))),
                    None => (own, None),
                };
                register.write(slot, batch, env);
                displaced
            }
        }
    }
}
