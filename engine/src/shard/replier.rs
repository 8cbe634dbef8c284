//! Where a shard's answers to clients leave, within bounds.

use std::{collections::BTreeMap, sync::Arc};

use loggos_core::{Bundle, GroupId, Instant, Slot, Window};
use loggos_net::{
    Frame,
    limits::{CLIENT_BUFFER_BYTES, FRAME_BYTES, REPLY_BACKLOG_BYTES},
    link::LinkId,
    wire::{Answer, Reply},
};
use loggos_paxos::map::Map;

use super::{meter::Meter, output::Output};

/// Where the answer to a call goes.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    pub(crate) link: LinkId,
    pub(crate) id: u64,
    /// The group that it has called, and how often it takes that to have been split.
    pub(crate) group: GroupId,
    pub(crate) splits: u8,
    /// When it stops waiting.
    pub(crate) deadline: Instant,
}

/// Replies up to this size are sent whatever waits on their link: a refusal would be no smaller.
const SMALL_BYTES: usize = 1024;

/// A small request can call for a large reply, so replies are counted before they are made.
pub(crate) struct Replier<'a> {
    now: Instant,
    map: Option<&'a Arc<Map>>,
    window: &'a mut Window,
    output: &'a mut Output,
    /// The bytes that wait on a link from earlier turns.
    backlog: &'a dyn Fn(LinkId) -> usize,
    sent: BTreeMap<LinkId, usize>,
    sent_in_all: usize,
}

impl<'a> Replier<'a> {
    pub(crate) fn new(
        now: Instant,
        map: Option<&'a Arc<Map>>,
        window: &'a mut Window,
        output: &'a mut Output,
        backlog: &'a dyn Fn(LinkId) -> usize,
    ) -> Self {
        Self { now, map, window, output, backlog, sent: BTreeMap::new(), sent_in_all: 0 }
    }

    pub(crate) fn now(&self) -> Instant {
        self.now
    }

    /// The cluster map, which has the names that clients know the nodes by.
    pub(crate) fn map(&self) -> Option<&'a Arc<Map>> {
        self.map
    }

    /// The shard's writes that are taken and not answered.
    pub(crate) fn window(&mut self) -> &mut Window {
        self.window
    }

    pub(crate) fn meter(&mut self) -> &mut Meter {
        self.output.meter()
    }

    pub(crate) fn has_room(&self, Caller { link, .. }: Caller) -> bool {
        let waiting = (self.backlog)(link) + self.sent.get(&link).unwrap_or(&0);
        waiting < REPLY_BACKLOG_BYTES && self.sent_in_all < CLIENT_BUFFER_BYTES / 4
    }

    pub(crate) fn answer(&mut self, caller: Caller, chosen: Slot, answer: Answer) {
        self.meter().note_answer(&answer);
        self.output.links().send(caller.link, &Frame::Reply(Reply { id: caller.id, chosen, answer }));
    }

    /// Refuses a call that was routed by other `splits` than its group has had here.
    pub(crate) fn refuse_misrouted(&mut self, caller: Caller, chosen: Slot, splits: u8) {
        let routing = self.map.expect("groups are made once there is a map").routing();
        let last = Some(splits).filter(|&splits| splits > caller.splits);
        let answer = match last.and_then(|splits| routing.next_split(caller.group, splits - 1)) {
            Some(split) => Answer::Split(routing.groups().max(split.child().0 + 1)),
            // The split that the caller has heard of is yet to be applied here.
            None => Answer::Busy,
        };
        self.answer(caller, chosen, answer);
    }

    /// Sends the replies to a read, for which there was room.
    pub(crate) fn reply(&mut self, caller: Caller, chosen: Slot, replies: Bundle) {
        let size = replies.as_bytes().len();
        if size > SMALL_BYTES {
            *self.sent.entry(caller.link).or_default() += size;
            self.sent_in_all += size;
        }
        let fits = replies.cost() <= FRAME_BYTES;
        self.answer(caller, chosen, if fits { Answer::Done(replies) } else { Answer::ReplyTooLarge });
    }

    /// Sends the replies to a write. If there is no room, the client is to ask again for them.
    pub(crate) fn reply_to_write(&mut self, caller: Caller, chosen: Slot, replies: Bundle) {
        if replies.as_bytes().len() <= SMALL_BYTES || self.has_room(caller) {
            self.reply(caller, chosen, replies);
        } else {
            self.answer(caller, chosen, Answer::Interrupted(None));
        }
    }
}
