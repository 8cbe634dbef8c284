//! The rules of the register, as they show in the messages. A breach of these is seen at once, where
//! the disagreement that it allows may need a rare run of luck.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot};
use loggos_paxos::{Ballot, Envelope, LogEntry, Member, Message};

use super::{Promise, Verdict, digest};
use crate::{Fired, Tally};

#[derive(Default)]
pub(crate) struct Acceptors {
    promised: BTreeMap<(GroupId, Member), Ballot>,
    /// The batch that each ballot proposed in each slot, and a bit for each node that it was sent to.
    proposed: BTreeMap<(GroupId, Slot), BTreeMap<Ballot, (u64, u64)>>,
}

impl Acceptors {
    /// Takes a message as its sender's outbox lets it go.
    pub(crate) fn check_promise(&mut self, Envelope { group, from, message }: &Envelope) -> Verdict {
        let (Message::Promise { ballot, .. }
        | Message::Accepted { ballot, .. }
        | Message::Prepare { ballot, span: loggos_paxos::Span::Onward, .. }) = message
        else {
            return Ok(());
        };
        let promised = self.promised.insert((*group, *from), *ballot).unwrap_or_default();
        let detail = || format!("{from:?} promised {promised:?} in group {group}, and then sent {message:?}");
        Promise::Register.require(*ballot >= promised, detail)
    }

    /// Takes a proposal as it leaves for the node or shared disk `to`.
    pub(crate) fn check_proposal(
        &mut self,
        group: GroupId,
        LogEntry { slot, ballot, batch }: &LogEntry,
        to: usize,
        tally: &mut Tally,
    ) -> Verdict {
        let (ballots, batch) = (self.proposed.entry((group, *slot)).or_default(), digest(batch));
        tally.count_if(
            !ballots.contains_key(ballot) && ballots.values().any(|old| old.0 == batch),
            Fired::Inherited,
        );
        let (first, recipients) = ballots.entry(*ballot).or_insert((batch, 0));
        tally.count_if(*recipients & (1 << to) != 0, Fired::Retransmission);
        *recipients |= 1 << to;
        let detail = || format!("{ballot:?} proposed two batches in slot {slot} of group {group}");
        Promise::Register.require(*first == batch, detail)
    }
}
