//! Frames and messages in a few words, for traces and transcripts.

use loggos_core::NodeId;
use loggos_net::{
    Frame,
    wire::{Answer, Call, CallBody, Reply},
};
use loggos_paxos::{
    Ballot, Batch, Epoch, LogEntry, Member, Membership, Message, Replica, Span, founding::Stage,
    register::DiskRecord,
};

/// `n1` for the first node.
pub fn node(node: NodeId) -> String {
    format!("n{}", node.0 + 1)
}

/// `3.n1` for the first node's ballot of round 3, and `2:3.n1` for that in epoch 2.
pub fn ballot(ballot: Ballot) -> String {
    let epoch =
        if ballot.epoch == Epoch::default() { String::new() } else { format!("{}:", epoch(ballot.epoch)) };
    format!("{epoch}{}.{}", ballot.round, node(ballot.owner.node))
}

/// `2` for epoch 2, and `1/2` for that after one recovery.
pub fn epoch(Epoch { generation, number }: Epoch) -> String {
    if generation == 0 { number.to_string() } else { format!("{generation}/{number}") }
}

/// `n1,n2'` for two members, with a mark if the incarnation is even.
pub fn voters(voters: &Membership) -> String {
    let name =
        |voter: &Member| node(voter.node) + if voter.incarnation.0.is_multiple_of(2) { "'" } else { "" };
    Vec::from_iter(voters.voters().iter().map(name)).join(",")
}

/// A message, with each batch as `batch` puts it.
pub fn message(message: &Message, batch: impl Fn(&Batch) -> String) -> String {
    let list = |items: Vec<String>| items.into_iter().map(|item| format!(" {item}")).collect::<String>();
    let slots =
        |from, span| if span == Span::Single { format!("slot={from}") } else { format!("slots={from}..") };
    let flag = |is_set: bool, text| if is_set { text } else { "" };
    match *message {
        Message::Prepare { ballot: b, from, span, released } => {
            let released = released.map(|old| format!(" released={}", ballot(old))).unwrap_or_default();
            format!("prepare {} {}{released}", ballot(b), slots(from, span))
        }
        Message::Promise { ballot: b, from, span, chosen, ref entries, ref damaged, more } => {
            let entry =
                |entry: &LogEntry| format!("{}={}@{}", entry.slot, batch(&entry.batch), ballot(entry.ballot));
            let damaged = damaged.iter().map(|entry| format!("{}=?@{}", entry.slot, ballot(entry.ballot)));
            let entries = list(entries.iter().map(entry).chain(damaged).collect());
            format!(
                "promise {} {} chosen={chosen}{entries}{}",
                ballot(b),
                slots(from, span),
                flag(more, " more")
            )
        }
        Message::Accept { ref entry, chosen } => {
            format!("accept {} {}={} chosen={chosen}", ballot(entry.ballot), entry.slot, batch(&entry.batch))
        }
        Message::Accepted { ballot: b, slot } => format!("vote {} slot={slot}", ballot(b)),
        Message::Rejected { ballot: b, by } => format!("reject {} by={}", ballot(b), ballot(by)),
        Message::Decide { ballot: b, chosen } => format!("decide {} chosen={chosen}", ballot(b)),
        Message::Learned { ballot: b, chosen, behind } => {
            format!("learned {} chosen={chosen}{}", ballot(b), flag(behind, " behind"))
        }
        Message::Fetch { from } => format!("fetch from={from}"),
        Message::Chosen { from, ref batches } => {
            format!("page from={from}{}", list(batches.iter().map(&batch).collect()))
        }
        Message::Repair(lost) => format!("repair slots={}..={}", lost.from, lost.through),
        Message::Compacted { through } => format!("compacted through={through}"),
        Message::Confirm { ballot: b, round } => format!("confirm {} round={round}", ballot(b)),
        Message::Confirmed { ballot: b, round } => format!("confirmed {} round={round}", ballot(b)),
        Message::Nominate { .. } => "nominate".into(),
        Message::Ahead { epoch: e, chosen } => format!("ahead epoch={} chosen={chosen}", epoch(e)),
        Message::HandOver { ballot: b } => format!("hand-over {}", ballot(b)),
    }
}

pub(crate) fn replica(replica: &Replica) -> String {
    let (context, leading) = (replica.context(), replica.leading().map(ballot));
    format!(
        "g{} chosen={} epoch={} voters={} copy={} changing={} leading={leading:?}",
        context.group,
        replica.chosen(),
        epoch(context.epoch),
        voters(&context.membership),
        replica.is_copy(),
        replica.is_changing()
    )
}

pub(crate) fn frame(frame: &Frame) -> String {
    match frame {
        Frame::Paxos(envelope) => {
            let batch = |batch: &Batch| {
                let change =
                    batch.change.as_ref().map(|change| format!("+voters({})", voters(&change.voters)));
                let split = batch.split.as_ref().map(|split| format!("+split({})", split.child));
                format!("#{:04x}{}", crate::check::digest(batch) as u16, change.or(split).unwrap_or_default())
            };
            format!("g{} {}", envelope.group, message(&envelope.message, batch))
        }
        Frame::Hello(hello) => match &hello.stage {
            Stage::Blank => "hello blank".into(),
            Stage::Agreed(round, charter) => format!("hello agreed round={round} {}", charter.cluster_id()),
            Stage::Joining => "hello joining".into(),
            Stage::Founded(cluster) => format!("hello founded {cluster}"),
        },
        Frame::Heartbeat(heartbeat) => {
            let requests = heartbeat
                .requests
                .iter()
                .flatten()
                .map(|request| format!(" g{}={}", request.group, ballot(request.ballot)));
            format!(
                "heartbeat restarts={} list={}{}",
                heartbeat.health.restarts,
                heartbeat.version,
                requests.collect::<String>()
            )
        }
        Frame::HeartbeatReply(reply) => {
            format!("heartbeat reply list={:?} refused={:?}", reply.version, reply.refused)
        }
        Frame::Pull(pull) => format!("g{} pull {}/{}", pull.group, pull.transfer, pull.index),
        Frame::Chunk(chunk) => {
            format!("chunk {}/{} slot={} last={}", chunk.transfer, chunk.index, chunk.slot, chunk.is_last)
        }
        Frame::TransferAlive(alive) => format!("transfer {alive:?}"),
        Frame::HistoryRequest(request) => format!("g{} history from={}", request.group, request.from),
        Frame::HistoryPage(page) => {
            format!("g{} events slots={}..{}", page.request.group, page.request.from, page.end)
        }
        Frame::Marker(marker) => format!("marker {:?} {}", marker.traffic, marker.bytes),
        Frame::Receipt(marker) => format!("receipt {:?} {}", marker.traffic, marker.bytes),
        Frame::Map(map) => format!("map {}", epoch(map.epoch)),
        Frame::AdminRequest(_) => "admin request".into(),
        Frame::Pack(_) => "pack".into(),
        Frame::Greeting(_) => "greeting".into(),
        Frame::Welcome(welcome) => format!("welcome founded={}", welcome.cluster.is_some()),
        Frame::Call(Call { id, group, body, .. }) => match body {
            CallBody::Write(request) => format!("g{group} call {id}: write sequence={}", request.sequence),
            CallBody::StaleRead(_) => format!("g{group} call {id}: stale read"),
            CallBody::Follow(_) => format!("g{group} call {id}: follow"),
            CallBody::Watch(_) => format!("g{group} call {id}: watch"),
            CallBody::NearRead(_) => format!("g{group} call {id}: near read"),
            CallBody::ReadIndex(_) => format!("g{group} call {id}: read index"),
            CallBody::Read(_) => format!("g{group} call {id}: read"),
        },
        Frame::Reply(Reply { id, answer: Answer::Done(replies), .. }) => {
            format!("reply {id}: {} done", replies.len())
        }
        Frame::Reply(Reply { id, answer, .. }) => format!("reply {id}: {answer:?}"),
    }
}

/// A record in a log on a shared disk.
pub fn record(record: &DiskRecord) -> String {
    match record {
        DiskRecord::Proposed(entry) => format!("slot {} under {}", entry.slot, ballot(entry.ballot)),
        DiskRecord::Decided(b, slot) => format!("decided through {slot} under {}", ballot(*b)),
        DiskRecord::Resigned(term) => format!("round {} is given up", term.round),
    }
}
