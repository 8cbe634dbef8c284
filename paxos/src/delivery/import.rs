//! Restoring a backup through the log. Its pieces are *staged* in the replicated state, and one last step gives
//! them to the state machine, so every replica loads the same bytes in the same slot.
//!
//! Each step does no harm if it is repeated or late, so none needs a session. That is how a group can tell that no
//! client has ever used it.

use std::io::{self, Read};

use loggos_core::{Bundle, Data, Mismatch, Stamp, StateMachine, Version};
use rkyv::{Archive, Deserialize, Serialize};

use super::{Delivered, Delivery, staging::Pieces};
use crate::Request;

/// A command for the engine. `id` tells one snapshot from all others, and is not 0.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum ImportStep {
    /// Stages the `bytes` that stand at `offset`, if all before them are. The first drop any other snapshot's.
    Stage { id: u128, offset: u64, bytes: Vec<u8> },
    /// Loads them, if there are `length`. They were taken at this `version` of the machine, and this `time`.
    Load { id: u128, length: u64, version: u32, time: Stamp },
}

/// Answers an [`ImportStep`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum ImportOutcome {
    /// So many of its bytes are staged.
    Staged(u64),
    /// It has been loaded, now or before.
    Loaded,
    /// The group has been sent other commands.
    NotEmpty,
    /// The state machine cannot read it, for this reason, and is as it was.
    Unreadable(String),
}

impl ImportStep {
    /// The step in `bytes`, if it is well formed.
    pub fn parse(bytes: &[u8]) -> Result<Self, String> {
        let step @ (Self::Stage { id, .. } | Self::Load { id, .. }) = Self::decode(bytes)?;
        if id == 0 { Err("a backup's id cannot be 0".into()) } else { Ok(step) }
    }
}

impl<M: StateMachine> Delivery<M> {
    /// Its replies count as repeated, since they are no events for subscribers.
    pub(super) fn deliver_import(&mut self, request: &Request) -> Result<Delivered, Mismatch> {
        if request.splits != self.descent.splits {
            return Ok(if request.splits < self.descent.splits {
                Delivered::Stale
            } else {
                Delivered::Early
            });
        }
        let take = |command| {
            let unreadable = |reason| Mismatch::Command { version: Version::ENGINE, reason };
            let outcome = self.take_step(ImportStep::parse(command).map_err(unreadable)?)?;
            Ok(outcome.encode().expect("an outcome can be archived"))
        };
        request.commands.iter().map(take).collect::<Result<Bundle, _>>().map(Delivered::Repeated)
    }

    fn take_step(&mut self, step: ImportStep) -> Result<ImportOutcome, Mismatch> {
        let (ImportStep::Stage { id, .. } | ImportStep::Load { id, .. }) = step;
        match step {
            _ if self.import.head.loaded == id => return Ok(ImportOutcome::Loaded),
            _ if self.has_been_used() => return Ok(ImportOutcome::NotEmpty),
            ImportStep::Stage { offset, bytes, .. } => self.import.stage(id, offset, bytes),
            ImportStep::Load { length, version, time, .. } if length == self.import.staged_of(id) => {
                let staged = if length == 0 { Pieces::default() } else { self.import.staged.clone() };
                self.import.abandon();
                if let Err(reason) = self.load(staged, version, time)? {
                    return Ok(ImportOutcome::Unreadable(reason));
                }
                self.import.head.loaded = id;
                return Ok(ImportOutcome::Loaded);
            }
            ImportStep::Load { .. } => {}
        }
        Ok(ImportOutcome::Staged(self.import.staged_of(id)))
    }

    /// The inner error is one that every replica has. The outer may be this one's alone, so it must stop.
    fn load(
        &mut self,
        mut snapshot: Pieces,
        version: u32,
        time: Stamp,
    ) -> Result<Result<(), String>, Mismatch> {
        let current = self.version.machine;
        if !(1..=current).contains(&version) {
            return Ok(Err(format!("it is of version {version}, and the cluster is at version {current}")));
        }
        self.support.check(Version { machine: version, ..Version::FIRST })?;
        let fatal = |error: io::Error| Mismatch::Snapshot { version, reason: error.to_string() };
        let mut before = Vec::new();
        self.machine.snapshot().read_to_end(&mut before).map_err(fatal)?;
        match self.machine.restore_versioned(version, &mut snapshot) {
            Ok(()) => {}
            Err(error)
                if matches!(error.kind(), io::ErrorKind::InvalidData | io::ErrorKind::UnexpectedEof) =>
            {
                self.machine.restore_versioned(current, &mut &before[..]).map_err(fatal)?;
                return Ok(Err(match error.downcast() {
                    Ok(Mismatch::Snapshot { reason, .. }) => reason,
                    Ok(other) => other.to_string(),
                    Err(error) => error.to_string(),
                }));
            }
            Err(error) => return Err(fatal(error)),
        }
        // The machine may have seen that time, and must never see an earlier one.
        self.context.time = self.context.time.max(time);
        self.migrate(version, current);
        Ok(Ok(()))
    }
}
