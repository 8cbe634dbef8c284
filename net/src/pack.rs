//! Many small frames as one, so that a turn's work for all groups costs a link one frame.

use loggos_core::{GroupId, Slot};
use loggos_paxos::{Ballot, Envelope, Member, Message};
use rkyv::{Archive, Deserialize, Serialize};

use crate::wire::{Call, Reply};

/// Frames of one lane, in the order in which they were sent.
///
/// Unlike those of any other frame, its commands are copied when it is decoded. They go into the logs of many
/// groups, and the quietest of those would otherwise keep the whole frame in memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Pack(pub(crate) Vec<Part>);

#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) enum Part {
    Paxos(Envelope),
    Votes(Votes),
    Call(Call),
    Reply(Reply),
}

/// One member's votes for a run of slots.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub(crate) struct Votes {
    group: GroupId,
    from: Member,
    ballot: Ballot,
    first: Slot,
    /// How many follow the first.
    more: u8,
}

impl Pack {
    /// Appends a part. A vote for the slot after the last one joins its run.
    pub(crate) fn push(&mut self, part: Part) {
        let Part::Paxos(Envelope { group, from, message: Message::Accepted { ballot, slot } }) = part else {
            return self.0.push(part);
        };
        match self.0.last_mut() {
            Some(Part::Votes(run))
                if (run.group, run.from, run.ballot) == (group, from, ballot)
                    && run.more < u8::MAX
                    && slot.0.checked_sub(run.first.0) == Some(u64::from(run.more) + 1) =>
            {
                run.more += 1
            }
            _ => self.0.push(Part::Votes(Votes { group, from, ballot, first: slot, more: 0 })),
        }
    }

    /// Takes out its part, if that is the only one and stands for a single frame.
    pub(crate) fn take_only(&mut self) -> Option<Part> {
        let is_alone = self.0.len() == 1;
        self.0.pop_if(|part| is_alone && !matches!(part, Part::Votes(Votes { more: 1.., .. })))
    }
}

impl Votes {
    /// The first vote, and the rest of the run if there is any.
    pub(crate) fn split_first(self) -> (Envelope, Option<Self>) {
        let Self { group, from, ballot, first, more } = self;
        let rest = first.0.checked_add(1).zip(more.checked_sub(1));
        let rest = rest.map(|(first, more)| Self { first: Slot(first), more, ..self });
        (Envelope { group, from, message: Message::Accepted { ballot, slot: first } }, rest)
    }
}
