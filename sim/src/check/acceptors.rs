//! The rules of the register, as they show in the messages. A breach of these is seen at once, where
//! the disagreement that it allows may need a rare run of luck.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot};
use loggos_paxos::{Ballot, Envelope, Epoch, LogEntry, Member, Message, Replica, Span};

use super::{Promise, Verdict, digest};
use crate::{Fired, Tally};

#[derive(Default)]
pub(crate) struct Acceptors {
    promised: BTreeMap<(GroupId, Member), Ballot>,
    /// The slots that each voter has voted in, with the epoch of that.
    voted: BTreeMap<(GroupId, Member), BTreeMap<Slot, Epoch>>,
    /// The batch that each ballot proposed in each slot, and a bit for each node that it was sent to.
    proposed: BTreeMap<(GroupId, Slot), BTreeMap<Ballot, (u64, u64)>>,
}

impl Acceptors {
    /// Takes a message as its sender's outbox lets it go.
    pub(crate) fn check_promise(&mut self, Envelope { group, from, message }: &Envelope) -> Verdict {
        let (Message::Promise { ballot, .. }
        | Message::Accepted { ballot, .. }
        | Message::Prepare { ballot, span: Span::Onward, .. }) = message
        else {
            return Ok(());
        };
        let promised = self.promised.insert((*group, *from), *ballot).unwrap_or_default();
        let detail = || format!("{from:?} promised {promised:?} in group {group}, and then sent {message:?}");
        Promise::Register.require(*ballot >= promised, detail)
    }

    /// Takes such a message too. A promise must account for each slot that its sender has voted in. `votes_on` says
    /// whether the sender is a voter of a slot.
    pub(crate) fn check_votes(
        &mut self,
        Envelope { group, from: voter, message }: &Envelope,
        votes_on: impl Fn(Slot) -> bool,
    ) -> Verdict {
        match message {
            Message::Accepted { ballot, slot } => {
                _ = self.voted.entry((*group, *voter)).or_default().insert(*slot, ballot.epoch)
            }
            Message::Promise { ballot, from, span, chosen, entries, damaged, more } => {
                let last = match entries.last() {
                    _ if *span == Span::Single => *from,
                    Some(entry) if *more => entry.slot,
                    _ => Slot(u64::MAX),
                };
                let is_listed = |slot| {
                    entries.iter().any(|it| it.slot == slot) || damaged.iter().any(|it| it.slot == slot)
                };
                let voted = self
                    .voted
                    .get(&(*group, *voter))
                    .into_iter()
                    .flat_map(|voted| voted.range(chosen.next().max(*from)..));
                let mut owed =
                    voted.take_while(|&(&slot, _)| slot <= last).filter(|&(_, &epoch)| epoch == ballot.epoch);
                if let Some((slot, _)) = owed.find(|&(&slot, _)| !is_listed(slot) && votes_on(slot)) {
                    return Err(Promise::Register.broken(format!(
                        "{voter:?} voted in slot {slot} of group {group}, and then sent {message:?}"
                    )));
                }
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes a replica as a start has found it.
    pub(crate) fn check_recovered(&self, replica: &Replica) -> Verdict {
        let (context, found) = (replica.context(), replica.durable().promised());
        let promised = self.promised.get(&(context.group, context.me)).copied().unwrap_or_default();
        Promise::Register.require(found >= promised, || {
            format!(
                "{:?} promised {promised:?} in group {}, and starts with {found:?}",
                context.me, context.group
            )
        })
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
