//! Hashing a replica's state at a slot that an administrator has named. Nothing of it is logged: every
//! replica is told the same slot, and pauses there for as long as it takes to freeze its state.

use loggos_core::{GroupId, Slot, StateMachine, limits::AUDIT_AHEAD};
use loggos_net::wire::{Audit, Finding};
use xxhash_rust::xxh3::Xxh3;

use super::{Freeze, State, chunks::ChunkReader, next_chunk};
use crate::{background::log, shard::limits::ShardLimits};

/// A group's last audit. Boxed, since most groups have had none.
#[derive(Default)]
pub(crate) struct Auditor(Option<Box<Case>>);

struct Case {
    audit: Audit,
    finding: Finding,
    /// Unless a job has it.
    hashing: Option<Box<Hashing>>,
}

/// A fingerprint, as it is being read.
pub(crate) struct Hashing {
    audit: Audit,
    image: Option<ChunkReader>,
    hasher: Xxh3,
    has_failed: bool,
}

impl Auditor {
    pub(crate) fn begin(&mut self, audit: Audit) {
        match self.case(audit) {
            Some(case) => case.audit.is_urgent |= audit.is_urgent,
            None => self.0 = Some(Box::new(Case { audit, finding: Finding::Waiting, hashing: None })),
        }
    }

    pub(crate) fn report(&self) -> Option<(u64, Finding)> {
        self.0.as_ref().map(|case| (case.audit.number, case.finding))
    }

    /// Whether the state has yet to reach an audit's slot.
    pub(crate) fn is_waiting(&self) -> bool {
        self.0.as_ref().is_some_and(|case| case.finding == Finding::Waiting)
    }

    /// Whether a leader that has `proposed` so far is to propose a slot even with nothing in it.
    pub(crate) fn wants_slot_after(&self, proposed: Slot) -> bool {
        self.0.as_ref().is_some_and(|case| {
            let to_go = case.audit.slot.0.saturating_sub(proposed.0);
            case.audit.is_urgent && (1..=AUDIT_AHEAD).contains(&to_go)
        })
    }

    /// Looks at a state between two slots. Returns how many may be applied before it must look again.
    pub(crate) fn observe(&mut self, state: &mut State<impl StateMachine>, limits: &ShardLimits) -> usize {
        let Some(case) = self.0.as_mut().filter(|case| case.finding == Finding::Waiting) else {
            return usize::MAX;
        };
        match case.audit.slot.0.checked_sub(state.delivery().applied().0) {
            Some(0) => {
                let Some(fingerprint) = state.freeze(Freeze::Fingerprint) else { return 0 };
                let image = ChunkReader::new(fingerprint, case.audit.group, limits.chunk_bytes);
                let hashing =
                    Hashing { audit: case.audit, image: Some(image), hasher: Xxh3::new(), has_failed: false };
                (case.finding, case.hashing) = (Finding::Hashing, Some(Box::new(hashing)));
            }
            Some(to_go) => return to_go as usize,
            None => case.finding = Finding::Missed,
        }
        usize::MAX
    }

    /// What a job is to go on with.
    pub(crate) fn poll(&mut self) -> Option<Box<Hashing>> {
        self.0.as_mut()?.hashing.take()
    }

    /// Takes that back. If another audit has begun meanwhile, it is dropped.
    pub(crate) fn take_back(&mut self, hashing: Box<Hashing>) {
        match self.case(hashing.audit).filter(|case| case.finding == Finding::Hashing) {
            Some(case) if hashing.has_failed => (case.finding, case.hashing) = (Finding::Unreadable, None),
            Some(case) if hashing.image.is_none() => {
                (case.finding, case.hashing) = (Finding::Hashed(hashing.hasher.digest128()), None);
            }
            Some(case) => case.hashing = Some(hashing),
            None => {}
        }
    }

    fn case(&mut self, audit: Audit) -> Option<&mut Case> {
        self.0
            .as_deref_mut()
            .filter(|case| (case.audit.number, case.audit.slot) == (audit.number, audit.slot))
    }
}

impl Hashing {
    pub(crate) fn group(&self) -> GroupId {
        self.audit.group
    }

    /// A failure must not stop the node, since it may well strike all replicas at once.
    pub(crate) fn advance(&mut self) {
        match next_chunk(&mut self.image) {
            Ok(chunk) => self.hasher.update(&chunk),
            Err(error) => {
                log!(WARN, "a verification has failed: {error}");
                (self.image, self.has_failed) = (None, true);
            }
        }
    }
}
