//! Counting the paths that frames and disk calls show the engine to have taken.

use std::collections::{BTreeMap, BTreeSet};

use loggos_core::{GroupId, Instant};
use loggos_net::{
    Frame,
    wire::{Answer, Greeting, Hello},
};
use loggos_paxos::{Ballot, Message, Span, founding::Stage};
use loggos_storage::DiskRequest;

use crate::{Fired, Tally, env::Thread, node::SimShard};

#[derive(Default)]
pub(super) struct Coverage {
    /// The number of items in each client's unanswered calls.
    call_sizes: BTreeMap<(Thread, u64), usize>,
    /// The highest ballot that has led each group.
    leaders: BTreeMap<GroupId, Ballot>,
    /// The shards whose last heartbeat agreed to gather the leaders.
    gathering: BTreeSet<Thread>,
}

impl Coverage {
    /// Takes any frame but a protocol message.
    pub(super) fn count_frame(&mut self, from: Thread, to: Thread, frame: &Frame, tally: &mut Tally) {
        if let Frame::Heartbeat(heartbeat) = frame {
            tally.count_if(heartbeat.health.is_slow, Fired::Slow);
            tally.count_if(heartbeat.health.is_clock_off, Fired::ClockOff);
            tally.count_if(!heartbeat.log_times.is_empty(), Fired::LogAhead);
        }
        match frame {
            Frame::Call(call) => {
                self.call_sizes.insert((from, call.id), call.body.items().len());
            }
            Frame::Reply(reply) => match (&reply.answer, self.call_sizes.remove(&(to, reply.id))) {
                (Answer::Done(replies), Some(size)) => {
                    tally.count_if(replies.len() < size, Fired::PartialReply)
                }
                (Answer::Interrupted(_), _) => tally.count(Fired::Interrupted),
                (Answer::NoQuorum(_), _) => tally.count(Fired::NoQuorum),
                (Answer::OverQuota(..), _) => tally.count(Fired::OverQuota),
                (Answer::Split(..), _) => tally.count(Fired::StaleRoute),
                (Answer::ReadIndex(..), _) => tally.count(Fired::ReadIndex),
                (Answer::Busy, _) => tally.count(Fired::Busy),
                (Answer::Overloaded, _) => tally.count(Fired::Overloaded),
                (Answer::Forgotten, _) => tally.count(Fired::Forgotten),
                _ => {}
            },
            Frame::HistoryPage(page) => tally.count_if(!page.runs.is_empty(), Fired::HistoryFromPeer),
            Frame::Chunk(_) => tally.count(Fired::ChunkSent),
            Frame::Heartbeat(heartbeat) if heartbeat.health.gathers => {
                tally.count_if(self.gathering.insert(from), Fired::Gathering)
            }
            Frame::Heartbeat(_) => tally.count_if(self.gathering.remove(&from), Fired::Spreading),
            Frame::HeartbeatReply(reply) => tally.count_if(!reply.refused.is_empty(), Fired::LeaseRefused),
            Frame::Hello(Hello { stage: Stage::Agreed(1.., _), .. }) => tally.count(Fired::FoundingRound),
            _ => {}
        }
    }

    /// Takes a replica that leads.
    pub(super) fn count_leader(&mut self, group: GroupId, ballot: Ballot, tally: &mut Tally) {
        let last = self.leaders.entry(group).or_default();
        if ballot > *last {
            tally.count(Fired::Election);
            tally.count_if(last.round > 0 && ballot.owner != last.owner, Fired::LeaderChange);
            *last = ballot;
        }
    }
}

pub(super) fn count_message(message: &Message, is_from_leader: impl Fn() -> bool, tally: &mut Tally) {
    tally.count(Fired::PeerMessage);
    tally.count(match message {
        Message::Promise { damaged, .. } if !damaged.is_empty() => Fired::DamagedEntry,
        Message::Repair(_) => Fired::RepairAsked,
        Message::Promise { more: true, .. } => Fired::PagedPromise,
        Message::Promise { span: Span::Single, entries, .. } if !entries.is_empty() => Fired::Displaced,
        Message::Fetch { .. } if is_from_leader() => Fired::LeaderCatchUp,
        Message::Chosen { batches, .. } if !batches.is_empty() => Fired::CatchUp,
        Message::Compacted { .. } => Fired::Compacted,
        Message::Rejected { .. } => Fired::Rejected,
        Message::HandOver { .. } => Fired::HandOver,
        Message::Decide { .. } => Fired::LoneDecision,
        Message::Ahead { .. } => Fired::Ahead,
        Message::Confirm { .. } => Fired::QuorumRead,
        _ => return,
    });
}

pub(super) fn count_disk_request(request: &DiskRequest, tally: &mut Tally) {
    match request {
        DiskRequest::Write(write) => {
            let is_forced = write.records().iter().any(|(_, record)| record.is_forced());
            tally.count(if is_forced { Fired::LogWrite } else { Fired::Seal });
        }
        DiskRequest::Files(files, _) => {
            tally.count_if(files.len() > 1, Fired::Roll);
            tally.count_if(files.iter().any(|file| file.recycles.is_some()), Fired::Recycled);
        }
    }
}

/// Whether a shard leads nothing, and says that a log on this shared disk is what is wrong with that.
pub(super) fn follows_damaged_disk(shard: &SimShard, disk: usize, now: Instant) -> bool {
    let status = || shard.engine().welcome(Greeting::STATUS, now).disks.into_iter().nth(disk);
    shard.engine().groups().iter().all(|group| group.replica().leading().is_none())
        && status().and_then(|status| status.problem).is_some_and(|problem| problem.contains(".log"))
}
