//! The requests that a shard's [follower reads](super::follower_reads) make of their leaders, and the answers.

use loggos_core::{Bundle, GroupId, Instant, NodeId, StateMachine, limits::GROUPS};
use loggos_net::wire::{Answer, Call, CallBody, Reply};

use super::{Groups, follower_reads::ReadIndex};

impl<M: StateMachine> Groups<M> {
    /// Has `send` make one request for each group that has taken a read in this turn. It says whether it could.
    pub(crate) fn ask_for_read_indices(&mut self, now: Instant, mut send: impl FnMut(NodeId, Call) -> bool) {
        let time_left_ms = self.limits.follower_read_wait().as_millis() as u32;
        for index in self.to_ask.drain() {
            let group = &mut self.groups[index];
            let Some(round) = group.follower_reads_mut().poll_round() else { continue };
            // A reply names only the call's id.
            let id = round * u64::from(GROUPS) + u64::from(group.id().0);
            let body = CallBody::ReadIndex(Bundle::from_iter::<[&[u8]; 0]>([]));
            let call = Call { id, group: group.id(), splits: 0, time_left_ms, body };
            if !group.replica().leader_hint(now).is_some_and(|leader| send(leader, call)) {
                group.follower_reads_mut().handle_answer(round, None);
            }
        }
    }

    /// Takes the reply of `node`. It comes on the link that the request went on, and so is for this process.
    pub(crate) fn handle_read_index(
        &mut self,
        node: NodeId,
        Reply { id, chosen, answer }: Reply,
        now: Instant,
    ) {
        let (round, group) = (id / u64::from(GROUPS), GroupId((id % u64::from(GROUPS)) as u32));
        let Some(place) = self.enlist(group) else { return };
        let group = &mut self.groups[place];
        let index = match answer {
            Answer::ReadIndex(ballot, time) if ballot.owner.node == node => {
                group.replica_mut().handle_read_index(ballot, chosen, now, &mut self.outbox);
                Some(ReadIndex { slot: chosen, time })
            }
            _ => None,
        };
        group.follower_reads_mut().handle_answer(round, index);
    }
}
