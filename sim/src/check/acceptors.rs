//! The rules of the register, as they show on the wire. A breach of these is seen at once, where
//! the disagreement that it allows may need a rare run of luck.

use std::collections::BTreeMap;

use loggos_core::{GroupId, Slot};
use loggos_net::Lane;
use loggos_paxos::{Ballot, Envelope, LogEntry, Member, Message};

use super::{Promise, Verdict, digest};
use crate::{Fired, Tally};

/// The node that a message goes to, and its lane.
type Route = (usize, Lane);

#[derive(Default)]
pub(crate) struct Acceptors {
    promised: BTreeMap<(GroupId, Member), Ballot>,
    /// The promises that show in this turn's packs, each with where it went. A pack leaves where its
    /// first message would, so the others may have been sent after later frames on other links or lanes.
    packed: Vec<(Route, (GroupId, Member), Ballot)>,
    /// The batch that each ballot proposed in each slot, and a bit for each node that it was sent to.
    proposed: BTreeMap<(GroupId, Slot), BTreeMap<Ballot, (u64, u64)>>,
}

impl Acceptors {
    /// Takes a message as it leaves for the node `to`. `is_packed` if it is in a pack, and not the first
    /// there.
    pub(crate) fn check(
        &mut self,
        Envelope { group, from, message }: &Envelope,
        (to, lane): Route,
        is_packed: bool,
        tally: &mut Tally,
    ) -> Verdict {
        match message {
            Message::Promise { ballot, .. }
            | Message::Accepted { ballot, .. }
            | Message::Prepare { ballot, span: loggos_paxos::Span::Onward, .. } => {
                let key = (*group, *from);
                let earlier =
                    self.packed.iter().filter(|it| (it.0, it.1) == ((to, lane), key)).map(|it| it.2);
                let promised = earlier.chain(self.promised.get(&key).copied()).max().unwrap_or_default();
                let detail =
                    || format!("{from:?} promised {promised:?} in group {group}, and then sent {message:?}");
                Promise::Register.require(*ballot >= promised, detail)?;
                if is_packed {
                    self.packed.push(((to, lane), key, *ballot));
                } else {
                    self.promised.insert(key, *ballot);
                }
            }
            Message::Accept { entry: LogEntry { slot, ballot, batch }, .. } => {
                let (ballots, batch) = (self.proposed.entry((*group, *slot)).or_default(), digest(batch));
                tally.count_if(
                    !ballots.contains_key(ballot) && ballots.values().any(|old| old.0 == batch),
                    Fired::Inherited,
                );
                let (first, recipients) = ballots.entry(*ballot).or_insert((batch, 0));
                tally.count_if(*recipients & (1 << to) != 0, Fired::Retransmission);
                *recipients |= 1 << to;
                let detail = || format!("{ballot:?} proposed two batches in slot {slot} of group {group}");
                Promise::Register.require(*first == batch, detail)?;
            }
            _ => {}
        }
        Ok(())
    }

    /// Takes note that all the frames of a turn have left.
    pub(crate) fn end_turn(&mut self) {
        for (_, key, ballot) in self.packed.drain(..) {
            let promised = self.promised.entry(key).or_default();
            *promised = ballot.max(*promised);
        }
    }
}
