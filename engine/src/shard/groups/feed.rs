//! The commands that a group has lately run, with their replies, for subscribers.
//!
//! It shares their bytes with the log. Every replica has the same events at the same positions, so a
//! subscriber can go on at any leader.

use std::collections::VecDeque;

use loggos_core::{Budget, Bundle, Slot, Stamp, limits::ITEM_BYTES};
use loggos_net::feed::{Page, Position};
use loggos_paxos::delivery::Delivered;

use crate::shard::machine::Applied;

pub(crate) struct Feed {
    /// Nothing is missing from here on.
    first: Position,
    end: Position,
    runs: VecDeque<Run>,
    bytes: usize,
}

/// The events of one request, or the one of an alarm.
struct Run {
    start: Position,
    time: Stamp,
    version: u32,
    commands: Option<Bundle>,
    replies: Bundle,
}

impl Run {
    fn cost(&self) -> usize {
        self.commands.as_ref().map_or(0, Bundle::cost) + self.replies.cost()
    }

    fn end(&self) -> Position {
        Position { index: self.start.index + self.replies.len() as u32, ..self.start }
    }
}

/// What one look at the feed found.
pub(crate) struct Reading {
    pub(super) page: Bundle,
    pub(super) next: Position,
    /// Whether the subscriber has nothing to learn from it but that time has passed.
    pub(super) is_idle: bool,
}

impl Feed {
    pub(crate) fn after(slot: Slot) -> Self {
        Self { first: slot.next().into(), end: slot.next().into(), runs: VecDeque::new(), bytes: 0 }
    }

    pub(crate) fn end(&self) -> Position {
        self.end
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    pub(crate) fn push(&mut self, Applied { slot, time, report, requests }: Applied) {
        if requests.iter().any(|(_, outcome)| outcome.is_none()) {
            return *self = Self::after(slot);
        }
        let ran = requests.into_iter().filter_map(|(request, delivered)| match delivered {
            Some(Delivered::Applied(replies)) => Some((request.version, Some(request.commands), replies)),
            _ => None,
        });
        let mut start = Position::from(slot);
        for (version, commands, replies) in report.map(|report| (1, None, report)).into_iter().chain(ran) {
            let run = Run { start, time, version, commands, replies };
            (start, self.bytes) = (run.end(), self.bytes + run.cost());
            self.runs.push_back(run);
        }
        self.end = slot.next().into();
    }

    pub(crate) fn trim(&mut self, bytes: usize) {
        while let Some(run) = self.runs.pop_front_if(|_| self.bytes > bytes) {
            (self.first, self.bytes) = (run.end(), self.bytes - run.cost());
        }
    }

    /// Looks through about `bytes` of the events `from` a position on, for those that `select` wants.
    pub(crate) fn read(
        &self,
        from: Position,
        bytes: usize,
        select: impl Fn(&[u8], &[u8]) -> bool,
    ) -> Reading {
        if from < self.first {
            return Reading { page: Page::encode(Err(self.first), &[]), next: from, is_idle: false };
        }
        let runs = self.runs.range(self.runs.partition_point(|run| run.end() <= from)..);
        let all = runs.flat_map(|Run { start, time, version, commands, replies }| {
            let commands = commands.iter().flat_map(Bundle::iter).map(Some).chain([None]);
            let event =
                |(index, (command, reply))| (Position { index, ..*start }, *time, *version, command, reply);
            (start.index..).zip(commands.zip(replies.iter())).map(event)
        });
        let (mut events, mut next, mut budget) = (Vec::new(), self.end.max(from), Budget::new(bytes));
        for event @ (position, _, _, command, reply) in all.skip_while(|event| event.0 < from) {
            if !budget.spend(ITEM_BYTES + command.map_or(0, <[u8]>::len) + reply.len()) {
                next = position;
                break;
            }
            events.extend(command.is_none_or(|command| select(command, reply)).then_some(event));
        }
        Reading {
            page: Page::encode(Ok(next), &events),
            next,
            is_idle: events.is_empty() && next >= self.end,
        }
    }
}
