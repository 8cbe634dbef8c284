//! The log that follows a snapshot, kept on the disk for as long as the snapshot takes.
//!
//! A large snapshot can take longer than the log since its slot fits in memory. Were that log dropped, the
//! follower would need another snapshot, and so on for ever. So it is moved to files, a page in each.

use std::collections::VecDeque;

use loggos_core::{NodeId, Slot, StateMachine};
use loggos_paxos::Batch;
use loggos_storage::SpillFile;

use crate::shard::{
    groups::Group,
    jobs::{Jobs, Task},
    limits::ShardLimits,
    output::Output,
};

/// One group's slots for one follower, from the first that it lacks to [`end`](Self::end).
pub(super) struct Spill {
    pages: VecDeque<Page>,
    bytes: usize,
    end: Slot,
    /// Whether the log in memory has become too long. Until then, nothing is written.
    has_begun: bool,
    /// The page that a job is writing, and the one that a job is reading.
    writing: Option<Page>,
    reading: Option<SpillFile>,
}

#[derive(Clone, Copy)]
struct Page {
    file: SpillFile,
    first: Slot,
    /// The slot after its last.
    end: Slot,
    bytes: usize,
}

impl Spill {
    /// One for the slots after a snapshot of `slot`.
    pub(super) fn after(slot: Slot) -> Self {
        let (pages, bytes, has_begun, writing, reading) = Default::default();
        Self { pages, bytes, end: slot.next(), has_begun, writing, reading }
    }

    /// The first slot that the follower can still get.
    pub(super) fn start(&self) -> Slot {
        self.pages.front().map_or(self.end, |page| page.first)
    }

    /// The first slot that it does not hold, and that the log in memory must keep.
    pub(super) fn end(&self) -> Slot {
        self.end
    }

    pub(super) fn holds(&self, slot: Slot) -> bool {
        (self.start()..self.end).contains(&slot)
    }

    /// Has the next page written for `node`, if it is time. Returns false if the follower is too far behind
    /// for it to be of use.
    pub(super) fn write<M: StateMachine>(
        &mut self,
        node: NodeId,
        group: &Group<M>,
        (limits, room): (&ShardLimits, usize),
        jobs: &mut Jobs<M>,
        output: &mut Output,
    ) -> bool {
        let durable = group.replica().durable();
        if self.writing.is_some() {
            return true;
        }
        if self.end <= durable.compacted() || self.bytes > room + 2 * group.summary().size as usize {
            return false;
        }
        self.has_begun |=
            self.end == durable.compacted().next() && durable.log_bytes() > limits.log_bytes / 2;
        if !self.has_begun {
            return true;
        }
        let batches = Vec::from_iter(durable.page(self.end, limits.protocol.page_bytes).cloned());
        let end = self.end.plus(batches.len());
        // Only full pages, or there would be a file for each slot.
        if end <= durable.chosen() {
            let file = SpillFile { group: group.id(), number: output.fresh_number() };
            self.writing =
                Some(Page { file, first: self.end, end, bytes: batches.iter().map(Batch::cost).sum() });
            jobs.push(Task::Spill { node, file, batches });
        }
        true
    }

    /// Takes note that a file is written, and says whether it is this one's.
    pub(super) fn handle_written(&mut self, file: SpillFile) -> bool {
        let Some(page) = self.writing.take_if(|page| page.file == file) else { return false };
        (self.end, self.bytes) = (self.end.max(page.end), self.bytes + page.bytes);
        self.pages.push_back(page);
        true
    }

    /// Has the page with `slot` read for `node`, unless one is being read.
    pub(super) fn read<M: StateMachine>(&mut self, node: NodeId, slot: Slot, jobs: &mut Jobs<M>) {
        let page = self.pages.get(self.pages.partition_point(|page| page.end <= slot));
        if let Some(&Page { file, first, .. }) = page.filter(|_| self.reading.is_none()) {
            self.reading = Some(file);
            jobs.push(Task::Unspill { node, file, first, batches: None });
        }
    }

    /// Takes note that a job is done with reading a file, and says whether that was for this one.
    pub(super) fn handle_read(&mut self, file: SpillFile) -> bool {
        self.reading.take_if(|reading| *reading == file).is_some()
    }

    /// Removes the pages that end before `from`, which is the first slot that the follower lacks.
    pub(super) fn trim<M: StateMachine>(&mut self, from: Slot, jobs: &mut Jobs<M>) {
        let count = self.pages.partition_point(|page| page.end <= from);
        let pages = Vec::from_iter(self.pages.drain(..count));
        self.bytes -= pages.iter().map(|page| page.bytes).sum::<usize>();
        if count > 0 {
            jobs.push(Task::RemoveSpill(pages.iter().map(|page| page.file).collect()));
        }
        if self.pages.is_empty() && self.writing.is_none() && from >= self.end {
            (self.end, self.has_begun) = (from, false);
        }
    }

    /// Removes all its files. One that is being written is removed when that job ends.
    pub(super) fn discard<M: StateMachine>(mut self, jobs: &mut Jobs<M>) {
        self.trim(Slot(u64::MAX), jobs);
    }
}
