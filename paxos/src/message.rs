//! What the replicas of a group tell each other, and what they tell their disks.

#![expect(missing_docs, reason = "each variant's comment explains its fields")]

use loggos_core::{GroupId, Slot, limits::ITEM_BYTES};
use rkyv::{Archive, Deserialize, Serialize};

use crate::{Ballot, Batch, Digest, Epoch, Member};

/// A message with its sender. It may be lost, repeated, delayed or overtaken.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct Envelope {
    pub group: GroupId,
    pub from: Member,
    pub message: Message,
}

/// Which slots a read of the register covers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Span {
    /// One slot.
    Single,
    /// One slot and all later ones.
    Onward,
}

/// A batch that an acceptor holds, and the ballot under which it took it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct LogEntry {
    pub slot: Slot,
    pub ballot: Ballot,
    pub batch: Batch,
}

/// What an acceptor still knows of an entry whose batch its disk has lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct DamagedEntry {
    pub slot: Slot,
    pub ballot: Ballot,
    pub digest: Digest,
}

/// A run of chosen slots whose batches a replica has lost.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub struct LostSlots {
    /// The first.
    pub from: Slot,
    /// The last.
    pub through: Slot,
    /// If it is one record's slot, the digest of its batch. The slots of a snapshot have none.
    pub digest: Option<Digest>,
}

/// The protocol of one group. A field named `chosen` ends a prefix of slots that the sender holds
/// and knows to be chosen.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Archive, Serialize, Deserialize)]
pub enum Message {
    /// Phase 1, the paper's READ. `released` is a ballot whose owner has given up its lease.
    Prepare { ballot: Ballot, from: Slot, span: Span, released: Option<Ballot> },
    /// The paper's ackREAD: what the sender has accepted beyond `chosen`. `more` marks a full page. Each
    /// page lists all the `damaged` entries.
    Promise {
        ballot: Ballot,
        from: Slot,
        span: Span,
        chosen: Slot,
        entries: Vec<LogEntry>,
        damaged: Vec<DamagedEntry>,
        more: bool,
    },
    /// Phase 2, the paper's WRITE, with the last decision riding on it.
    Accept { entry: LogEntry, chosen: Slot },
    /// The paper's ackWRITE: a vote.
    Accepted { ballot: Ballot, slot: Slot },
    /// The paper's two nacks: `ballot` has been overtaken `by` a higher one.
    Rejected { ballot: Ballot, by: Ballot },
    /// A decision on its own: whatever was accepted under `ballot`, up to `chosen`, is chosen.
    Decide { ballot: Ballot, chosen: Slot },
    /// Answers `Decide`. `behind` says that the sender is not ready to lead or to be given a vote: it
    /// lacks some of what was announced, or has just started and cannot promise yet.
    Learned { ballot: Ballot, chosen: Slot, behind: bool },
    /// Asks for chosen batches.
    Fetch { from: Slot },
    /// Answers `Fetch` with a page: the paper's UPDATE. An empty one says that the page is on its way.
    Chosen { from: Slot, batches: Vec<Batch> },
    /// Answers `Fetch` when the slots are chosen but no longer held: only a snapshot can help.
    Compacted { through: Slot },
    /// Asks whether `ballot` still leads, for the reads of one `round`.
    Confirm { ballot: Ballot, round: u64 },
    /// Answers `Confirm`: the sender has promised nothing higher.
    Confirmed { ballot: Ballot, round: u64 },
    /// The sender has no leader, and wants the recipient. `highest` is the ballot to outbid.
    Nominate { highest: Ballot },
    /// The owner of `ballot` has stopped leading and reading, and asks the recipient to take over.
    HandOver { ballot: Ballot },
    /// The sender's log has reached `epoch`, in which the recipient votes, and which has no leader.
    Ahead { epoch: Epoch, chosen: Slot },
    /// Asks any replica for chosen batches that the sender's disk has lost. It is answered as `Fetch` is.
    Repair(LostSlots),
}

impl Message {
    /// Whether this may leave only once all that the sender has recorded is on its disk.
    pub fn waits_for_disk(&self) -> bool {
        match self {
            // Others count on these, so they must outlive a crash.
            Self::Promise { .. } | Self::Accepted { .. } => true,
            // A leader that forgot its ballot could use it again, for a different batch.
            Self::Prepare { span, .. } => *span == Span::Onward,
            // This paces catch-up by the disk, so that pages neither pile up nor have to be dropped.
            Self::Fetch { .. } | Self::Repair(_) => true,
            Self::Accept { .. }
            | Self::Rejected { .. }
            | Self::Decide { .. }
            | Self::Learned { .. }
            | Self::Chosen { .. }
            | Self::Compacted { .. }
            | Self::Confirm { .. }
            | Self::Confirmed { .. }
            | Self::Nominate { .. }
            | Self::HandOver { .. }
            | Self::Ahead { .. } => false,
        }
    }

    /// The cost of the batches that it carries.
    pub fn cost(&self) -> usize {
        match self {
            Self::Accept { entry, .. } => entry.batch.cost(),
            Self::Promise { entries, .. } => entries.iter().map(|entry| entry.batch.cost()).sum(),
            Self::Chosen { batches, .. } => batches.iter().map(Batch::cost).sum(),
            _ => 0,
        }
    }
}

/// A change to a replica's [`DurableState`](crate::DurableState). Replayed in order, records rebuild it.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Record {
    /// The acceptor will take nothing below this ballot.
    Promised(Ballot),
    /// The acceptor took this entry, which implies a promise of its ballot.
    Accepted(LogEntry),
    /// What was last accepted in this slot, the first undecided one, is chosen.
    Chosen(Slot),
    /// This batch is chosen in the first undecided slot, whatever was accepted there.
    Learned(Slot, Batch),
    /// The replica is deleted, and will take no further part in this epoch or an earlier one.
    Cleared(Epoch),
    /// What is left of an `Accepted` whose batch is damaged.
    Damaged(DamagedEntry),
    /// All slots up to this one are chosen, and those that no earlier record has given are lost. It is what is
    /// left of a `Learned`, with its batch's digest, or of a snapshot.
    Lost(Slot, Option<Digest>),
    /// The group was split off in this slot of its parent's log, from which its state comes. Where that state
    /// cannot be had, it is lost.
    Born(Slot),
}

impl Record {
    /// Whether it needs a disk write of its own. A decision can be learned again, so it rides along.
    pub fn is_forced(&self) -> bool {
        !matches!(self, Self::Chosen(_))
    }

    /// What it counts for against a bound on bytes.
    pub fn cost(&self) -> usize {
        match self {
            Self::Accepted(LogEntry { batch, .. }) | Self::Learned(_, batch) => batch.cost(),
            _ => ITEM_BYTES,
        }
    }
}
