//! The engine's bounds and time-outs.

use std::time::Duration;

use crate::{Semantics, Version};

const KIB: usize = 1 << 10;
const MIB: usize = 1 << 20;

/// The engine's bounds and time-outs. Tests shrink them, so that edge cases become routine.
///
/// They are not for operators: `lease` decides what is safe, and `semantics` what a log means. Those
/// must be the same on every node and at every start.
///
/// A *soft* bound is passed only to let a single larger item through.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Limits {
    /// The period of heartbeats and of all other timers of a shard.
    pub tick: Duration,
    /// How long a member that renewed a lease promises nothing to anyone else.
    pub lease: Duration,
    /// Silent ticks before a peer is suspected, at first.
    pub patience_ticks: u32,
    /// The most that false suspicions can raise `patience_ticks` to.
    pub patience_ticks_max: u32,
    /// Ticks after which one restart, or one step of added patience, is forgiven.
    pub forgive_ticks: u32,
    /// Ticks for which a peer must have been trusted before it is handed a group.
    pub settle_ticks: u32,
    /// How long a protocol message goes unanswered before it is sent again.
    pub resend: Duration,
    /// How long a link may be silent, or take to open, before it is dialled again.
    pub link_silence: Duration,
    /// The pause before a failed link is dialled again.
    pub redial: Duration,
    /// How long one disk request may take before the shard stops leading.
    pub disk_stall: Duration,
    /// How long a shard's log is idle before its last write is sealed.
    pub seal_after: Duration,
    /// The pause before a write that found the disk full is made again.
    pub disk_retry: Duration,
    /// How long a snapshot's transfer, or a follower's catch-up, may go without progress.
    pub transfer_silence: Duration,
    /// The period at which an idle shard looks over its groups.
    pub idle_survey: Duration,
    /// The groups from which on an idle shard sends only every second heartbeat, since each visits them all.
    pub crowd: usize,
    /// How long a node that is asked to stop waits for others to take over its groups.
    pub drain: Duration,
    /// How often a state machine that keeps its own files commits, while it has anything to.
    pub commit_after: Duration,
    /// How long subscribers wait for news before they are told that there is none. Below `client_resend`.
    pub follow_wait: Duration,
    /// The slots after which a change of voters takes effect. A cluster keeps the one that it was
    /// founded with. No pipeline is deeper.
    pub window: u32,

    /// How long a client's link may be silent with calls on it. Slow links get more.
    pub client_patience: Duration,
    /// How long a client waits on a live link before it sends a request again.
    pub client_resend: Duration,
    /// The longest pause between a client's tries.
    pub client_backoff: Duration,
    /// How long a group must lack a majority before a client fails calls without waiting.
    pub client_no_quorum: Duration,
    /// Bytes of calls that one client holds. Further callers wait.
    pub client_bytes: usize,
    /// Soft: requests that a client has just sent, and that are not answered. Further calls gather.
    pub client_requests: usize,

    /// Soft: bytes of commands that a client puts in one request.
    pub request_bytes: usize,
    /// How far a client's sequence numbers in one group may run ahead of its acknowledgements.
    pub request_window: u64,
    /// For each cluster version from 1 on, the limits that decide what a log means.
    pub semantics: [Semantics; Version::NEWEST_CLUSTER as usize],
    /// Soft: bytes of replies that one round of applying keeps. Callers must ask again for the rest, and
    /// subscribers lose their place.
    pub round_bytes: usize,
    /// Soft: bytes in one slot.
    pub batch_bytes: usize,
    /// Soft: bytes in one page of a promise or of catch-up.
    pub page_bytes: usize,
    /// Soft: bytes of calls that one shard has taken and not answered.
    pub queue_bytes: usize,
    /// How far beyond its last chosen slot an acceptor accepts. No less than the pipeline.
    pub accept_ahead: usize,
    /// Soft: bytes that an acceptor holds beyond a gap in its log.
    pub gap_bytes: usize,
    /// Bytes of applied slots that a shard keeps in memory for followers, plus an eighth of its state.
    /// For a follower that is catching up it keeps four times as much.
    pub log_bytes: usize,
    /// Bytes in one chunk of a snapshot.
    pub chunk_bytes: usize,

    /// Soft: bytes in one write to the log.
    pub wal_write_bytes: usize,
    /// Bytes that wait for the disk before a shard takes no more slots.
    pub wal_backlog_bytes: usize,
    /// Soft: the size of a segment file.
    pub wal_segment_bytes: usize,
    /// Bytes of log on disk beyond which a shard takes snapshots, or half its state if that is more.
    /// At four times as much it takes no more slots.
    pub wal_bytes: usize,
    /// What each group adds to `wal_bytes`, since even a tiny snapshot costs a few syncs.
    pub wal_group_bytes: usize,
}

impl Limits {
    /// Nodes in a cluster.
    pub const NODES: usize = 64;
    /// Replicas of one group. In summer, also the nodes and the disks.
    pub const REPLICAS: usize = 9;
    /// Groups in a cluster.
    pub const GROUPS: u32 = 4096;
    /// Groups, unless an operator says otherwise. It spreads evenly over 1, 2, 3, 4 or 6 nodes or shards.
    pub const DEFAULT_GROUPS: u32 = 12;
    /// The quota, likewise.
    pub const DEFAULT_QUOTA: u64 = 4 << 30;
    /// Shards on a node.
    pub const SHARDS: u16 = 256;
    /// The deepest pipeline.
    pub const PIPELINE: usize = 128;
    /// Empty slots that a leader proposes, so that replicas can hash their states at the same one.
    pub const AUDIT_AHEAD: u64 = 1 << 14;
    /// Bytes in a node's name.
    pub const NAME_BYTES: usize = 63;
    /// Bytes in one command, query or reply.
    pub const COMMAND_BYTES: usize = 3 * MIB;
    /// Bytes in one request, as a node enforces it.
    pub const REQUEST_BYTES: usize = 4 * MIB;
    /// Bytes in one frame: room for the largest request and what is wrapped around it.
    pub const FRAME_BYTES: usize = 5 * MIB;
    /// What a queued item is taken to cost beyond its payload, so that byte bounds bound counts too.
    pub const ITEM_BYTES: usize = 128;
    /// Clients' links on one shard. Nodes have room beyond these.
    pub const CLIENT_LINKS: usize = 4096;
    /// All links on one shard, those that are still shaking hands included.
    pub const LINKS: usize = 2 * Self::CLIENT_LINKS;
    /// Bytes that a shard buffers for all its clients' links. Beyond it, the fullest is closed.
    pub const CLIENT_BUFFER_BYTES: usize = 128 * MIB;
    /// Bytes on a client's link that are sent and not acknowledged.
    pub const CLIENT_WINDOW_BYTES: usize = 2 * MIB;
    /// Unsent bytes on a client's link beyond which it gets no large reply, and must ask again.
    pub const REPLY_BACKLOG_BYTES: usize = 8 * MIB;
    /// Messages that wait for one shard's disk. Further ones are dropped, and later sent again.
    pub const HELD_MESSAGES: usize = 1 << 17;
    /// Unsent bytes on one lane of a link. Further frames are dropped, and later sent again.
    pub const LANE_BYTES: usize = 32 * MIB;
    /// Messages in a queue between two threads or tasks.
    pub const THREAD_QUEUE: usize = 1024;
    /// Restarts that are held against a node.
    pub const RESTARTS: u32 = 6;
    /// A leader gives up this share of its lease, so clock rates may differ by that much.
    pub const DRIFT_PERCENT: u32 = 10;

    /// The semantics of a version that this build can run.
    pub fn semantics(&self, version: Version) -> &Semantics {
        &self.semantics[version.cluster as usize - 1]
    }

    /// How far the log of a shard with so many groups and so large a state may grow, before snapshots are due.
    pub fn wal_budget(&self, groups: usize, state_bytes: usize) -> usize {
        self.wal_bytes.max(state_bytes / 2) + groups * self.wal_group_bytes
    }

    /// Says why a command or query of `size` bytes cannot be taken.
    pub fn check_command(size: usize) -> Result<(), String> {
        match size {
            ..=Self::COMMAND_BYTES => Ok(()),
            _ => Err(format!("the command has {size} bytes, and the limit is {}", Self::COMMAND_BYTES)),
        }
    }
}

impl Default for Limits {
    fn default() -> Self {
        let ms = Duration::from_millis;
        Self {
            tick: ms(50),
            lease: ms(250),
            patience_ticks: 6,
            patience_ticks_max: 20,
            forgive_ticks: 200,
            settle_ticks: 20,
            resend: ms(250),
            link_silence: ms(1200),
            redial: ms(100),
            disk_stall: ms(2000),
            seal_after: ms(200),
            disk_retry: ms(500),
            transfer_silence: ms(3000),
            idle_survey: ms(500),
            crowd: 256,
            drain: ms(2000),
            commit_after: ms(1000),
            follow_wait: ms(1000),
            window: Self::PIPELINE as u32,

            client_patience: ms(300),
            client_resend: ms(2000),
            client_backoff: ms(40),
            client_no_quorum: ms(2000),
            client_bytes: 64 * MIB,
            client_requests: 128,

            request_bytes: 128 * KIB,
            request_window: 64,
            semantics: Semantics::BY_VERSION,
            round_bytes: 32 * MIB,
            batch_bytes: MIB,
            page_bytes: MIB,
            queue_bytes: 32 * MIB,
            accept_ahead: 4096,
            gap_bytes: 2 * MIB,
            log_bytes: 32 * MIB,
            chunk_bytes: MIB,

            wal_write_bytes: 4 * MIB,
            wal_backlog_bytes: 64 * MIB,
            wal_segment_bytes: 32 * MIB,
            wal_bytes: 160 * MIB,
            wal_group_bytes: 128 * KIB,
        }
    }
}

/// A soft bound being spent: the first item always fits.
pub struct Budget {
    left: usize,
    fresh: bool,
}

impl Budget {
    /// A budget of `limit`.
    pub fn new(limit: usize) -> Self {
        Self { left: limit, fresh: true }
    }

    /// Spends `cost`, and says whether it fitted.
    pub fn spend(&mut self, cost: usize) -> bool {
        let fits = std::mem::take(&mut self.fresh) || cost <= self.left;
        self.left = self.left.saturating_sub(cost);
        fits
    }
}
