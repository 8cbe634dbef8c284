//! The frames that open a link, control its flow, carry a snapshot, or pass between a client and a node.

use std::time::Duration;

use loggos_core::{
    Bundle, ClusterId, GroupId, Incarnation, Instant, Mode, NodeId, Routing, Sharding, Slot, Stamp, Support,
    Version,
};
use loggos_paxos::{
    Ballot, Epoch, Member, Membership, Request, VoterConfig,
    founding::{ClusterSettings, Stage},
    map::{Map, Profile},
    progress::Sighting,
};
use rkyv::{Archive, Deserialize, Serialize};

use crate::NodeAddress;

/// What each of two shards says first, and repeats until the other's heartbeats begin.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Hello {
    /// The sender's name, which must be the one in its certificate.
    pub name: String,
    /// Its incarnation.
    pub incarnation: Incarnation,
    /// A number that it draws at every start.
    pub run: u64,
    /// The sending shard.
    pub shard: u16,
    /// How many shards the node has.
    pub shards: u16,
    /// What it was started with.
    pub settings: ClusterSettings,
    /// How far it is with founding. Once founded, this names its cluster.
    pub stage: Stage,
    /// Its place there.
    pub standing: Option<Standing>,
    /// What its program can run.
    pub support: Support,
    /// The highest version that it knows its cluster to have reached.
    pub reached: Version,
    /// How far it has seen the recipient's shards.
    pub sightings: Vec<Sighting>,
    /// Its zone, and whether it is read-only.
    pub profile: Profile,
}

impl Hello {
    /// How its node has dealt the groups out.
    pub fn sharding(&self) -> Sharding {
        Sharding { shards: self.shards, groups: self.settings.groups }
    }
}

/// A founded node's place in its cluster.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Standing {
    /// Its number.
    pub node: NodeId,
    /// The id that the cluster was founded with.
    pub lineage: ClusterId,
    /// The epoch of its map.
    pub map: Epoch,
}

/// What only an administrator may ask. It is answered with a [`Welcome`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum AdminRequest {
    /// To the leader of the map's group: propose this map, which follows the present one.
    Amend(Map),
    /// To a survivor's first shard: go on as the cluster that this map begins.
    Recover(Map),
    /// To any shard: lead only what nobody else can, until the node restarts. `false` undoes that.
    Drain(bool),
    /// To any shard: hash these groups' states.
    Audit(Vec<Audit>),
    /// To any shard: raise the groups that it leads to this version, which every node can run.
    Upgrade(Version),
}

/// Has a replica hash its state when that has reached a slot. It takes the place of any earlier audit.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Audit {
    /// The group.
    pub group: GroupId,
    /// Tells this audit from others. A repeat changes only `is_urgent`.
    pub number: u64,
    /// The slot.
    pub slot: Slot,
    /// Whether a leader is to fill the log with no-ops until there.
    pub is_urgent: bool,
}

/// How far a replica is with an [`Audit`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Finding {
    /// It has yet to reach the slot.
    Waiting,
    /// It was past the slot, or went past it by a snapshot.
    Missed,
    /// It reads the state.
    Hashing,
    /// The state there has this hash.
    Hashed(u128),
    /// The state could not be read.
    Unreadable,
}

/// The kinds of data that can fill a link between shards. Each is counted on its own.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Traffic {
    /// Accepts, and the entries in promises.
    Accepts,
    /// Pages of chosen slots, for a replica that is catching up.
    Pages,
    /// Chunks of a snapshot.
    Chunks,
}

impl Traffic {
    /// All of them.
    pub const ALL: [Self; 3] = [Self::Accepts, Self::Pages, Self::Chunks];
}

/// Follows some traffic on its lane, and comes back as a receipt once the other end has dealt with all that
/// was ahead of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Marker {
    /// What it follows.
    pub traffic: Traffic,
    /// The bytes of that which have been sent on the link so far.
    pub bytes: u64,
    /// When it was sent, by the sender's clock.
    pub sent: Instant,
}

/// Says that one end of a snapshot's transfer, which has this number, is still at work on it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum TransferAlive {
    /// The chunk that was pulled is being read, or is on its way.
    Sending(u64),
    /// A chunk is being written, or the state loaded.
    Storing(u64),
}

/// Asks for a group's state from some chunk on, and says that the earlier ones are stored. Asking for the
/// first has the state frozen.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Pull {
    /// The group.
    pub group: GroupId,
    /// Rises with each snapshot that the sender asks for.
    pub transfer: u64,
    /// Which chunk, from 0.
    pub index: u64,
}

/// Answers a [`Pull`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Chunk {
    /// Copied from the pull.
    pub transfer: u64,
    /// The sender's number for the frozen state. Chunks of two must never be joined.
    pub image: u64,
    /// Copied from the pull.
    pub index: u64,
    /// The last slot that the state has had applied.
    pub slot: Slot,
    /// Who votes after it.
    pub config: VoterConfig,
    /// Whether the state ends with this chunk.
    pub is_last: bool,
    /// The bytes, as one item.
    pub bytes: Bundle,
}

/// Asks any replica for the events of a group, for a subscriber of a leader that lacks them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct HistoryRequest {
    /// The group.
    pub group: GroupId,
    /// The first slot.
    pub from: Slot,
}

/// Answers a [`HistoryRequest`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct HistoryPage {
    /// What was asked.
    pub request: HistoryRequest,
    /// The slot after the last that it covers. It is the first if the sender has nothing.
    pub end: Slot,
    /// The events, in order.
    pub runs: Vec<EventRun>,
}

/// The events of one request, or the one of an alarm.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct EventRun {
    /// Their slot.
    pub slot: Slot,
    /// How many of that slot's events come before them.
    pub index: u32,
    /// The log's time there.
    pub time: Stamp,
    /// The version of the state machine that they are written for.
    pub version: u32,
    /// The commands, unless it is an alarm.
    pub commands: Option<Bundle>,
    /// The replies, or the alarm's report.
    pub replies: Bundle,
}

impl EventRun {
    /// What it counts for against a bound on bytes.
    pub fn cost(&self) -> usize {
        self.commands.as_ref().map_or(0, Bundle::cost) + self.replies.cost()
    }
}

/// What a client says first, and whenever it doubts that the link is alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Greeting {
    /// Whether the answer is to report on the shard's groups.
    pub wants_status: bool,
    /// Whether the sender waits for the leaders to be spread. It counts only from an administrator.
    pub wants_spread: bool,
    /// Whether the answer is to say if the state machine can be split. Likewise.
    pub asks_about_split: bool,
}

impl Greeting {
    /// One that asks for nothing more.
    pub const PLAIN: Self = Self { wants_status: false, wants_spread: false, asks_about_split: false };
    /// One that asks for the status.
    pub const STATUS: Self = Self { wants_status: true, ..Self::PLAIN };
}

/// Answers a [`Greeting`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Welcome {
    /// The cluster, if it is founded.
    pub cluster: Option<ClusterId>,
    /// Until then, the founders that this node has not heard from.
    pub absent: Vec<String>,
    /// The mode.
    pub mode: Mode,
    /// The number of groups, without any whose split is not settled.
    pub groups: u32,
    /// If any has been split: the number that the cluster was founded with, and that the node has dealt out to its
    /// shards.
    pub first_and_dealt_groups: Option<(u32, u32)>,
    /// The answering shard.
    pub shard: u16,
    /// How many shards the node has.
    pub shards: u16,
    /// The most commands that it wants in one request.
    pub max_batch: u32,
    /// The epoch of its map.
    pub epoch: Epoch,
    /// The nodes of that map. One that this node was told another address of is there twice.
    pub nodes: Vec<NodeAddress>,
    /// The member that its replicas are.
    pub member: Option<Member>,
    /// Whether it gives its groups away.
    pub is_draining: bool,
    /// Whether it does so because it is far slower to reach a majority than other nodes are.
    pub is_slow: bool,
    /// The node's election time-out. Release 1 does not say.
    pub election_timeout: Option<Duration>,
    /// The shard's links to other nodes, if the greeting asked.
    pub peers: Vec<PeerStatus>,
    /// Its wall clock, if it has anything to compare that with.
    pub clock: Option<ClockStatus>,
    /// The groups whose log's time is ahead of the clocks, and by how much, if the greeting asked.
    pub logs_ahead: Vec<(GroupId, Duration)>,
    /// The map, if the greeting asked, and this is the first shard.
    pub map: Option<Map>,
    /// The shard's replicas, if the greeting asked.
    pub replicas: Vec<ReplicaStatus>,
    /// In summer, its disks, if the greeting asked.
    pub disks: Vec<DiskStatus>,
    /// What the node's program can run.
    pub support: Support,
    /// The highest version that the shard knows its cluster to have reached.
    pub reached: Version,
    /// The node's zone, and whether it is read-only.
    pub profile: Profile,
    /// Whether its state machine can be split, if the greeting asked.
    pub can_split: bool,
}

impl Welcome {
    /// The routing by the splits that are settled. Its figures must have been checked.
    pub fn routing(&self) -> Routing {
        Routing::new(self.first_and_dealt_groups.map_or(self.groups, |(first, _)| first))
            .grown_to(self.groups)
    }

    /// How the node has dealt the groups out.
    pub fn sharding(&self) -> Sharding {
        Sharding {
            shards: self.shards,
            groups: self.first_and_dealt_groups.map_or(self.groups, |(_, dealt)| dealt),
        }
    }
}

/// How a node's wall clock compares with the others'.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ClockStatus {
    /// The microseconds by which it is ahead of their median.
    pub offset_micros: i64,
    /// Whether that is so far, either way, that the node gives its groups away.
    pub is_off: bool,
}

impl ClockStatus {
    /// The offset in seconds.
    pub fn offset_seconds(self) -> f64 {
        self.offset_micros as f64 / 1e6
    }
}

/// How one link between shards looks from one end.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct PeerStatus {
    /// The node at the other end.
    pub name: String,
    /// How long heartbeats have lately taken to be answered, if any has been.
    pub round_trip: Option<Duration>,
    /// How many of a million packets to it have lately been lost.
    pub loss_ppm: u32,
    /// The bytes that it has been sent, and has not confirmed.
    pub backlog_bytes: u64,
}

/// How one shared disk looks to one node.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct DiskStatus {
    /// Where the node has it.
    pub path: String,
    /// Whether it votes in all groups. A replacement does not until it is swapped in.
    pub is_voter: bool,
    /// Whether this shard leads, and has yet to fill the disk with what it missed.
    pub is_behind: bool,
    /// What is wrong with it.
    pub problem: Option<String>,
}

/// How one replica is doing.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct ReplicaStatus {
    /// Its group.
    pub group: GroupId,
    /// The epoch that its log has reached.
    pub epoch: Epoch,
    /// Who votes in it.
    pub voters: Membership,
    /// The latest epoch in which it has made a promise. A deleted replica remembers only that.
    pub promised: Epoch,
    /// Whether its own vote counts, or in summer, whether it is level with the disks.
    pub is_voter: bool,
    /// Whether it is also in touch with a leader, and level with it.
    pub is_ready: bool,
    /// Whether it knows of a change of voters that is under way.
    pub is_changing: bool,
    /// Whether it holds nothing.
    pub is_blank: bool,
    /// The round of its ballot, if it leads.
    pub leading: Option<u64>,
    /// The last slot that it applied.
    pub applied: Slot,
    /// The version as of that slot.
    pub version: Version,
    /// The number of its last audit, and what has come of that.
    pub audit: Option<(u64, Finding)>,
    /// Whether its disk has lost chosen slots that are yet to be repaired.
    pub is_damaged: bool,
    /// How often its group had been split, as of the last slot that it applied.
    pub splits: u8,
    /// Whether it waits for the split that makes its group, or for a snapshot.
    pub is_unborn: bool,
}

/// One attempt at a request. A retry is a new call.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Call {
    /// Rises with each call on a link. A node drops any call that does not raise it, so that its
    /// answer "not proposed" is true of every copy.
    pub id: u64,
    /// The group.
    pub group: GroupId,
    /// How often that has been split, by the caller's routing. The call is answered only if that is still so.
    pub splits: u8,
    /// The milliseconds after which nobody waits for the answer any more.
    pub time_left_ms: u32,
    /// What is asked.
    pub body: CallBody,
}

/// What a [`Call`] asks.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum CallBody {
    /// To run commands, exactly once.
    Write(Request),
    /// To answer queries, linearizably.
    Read(Queries),
    /// To answer queries from any copy's state.
    StaleRead(Queries),
    /// To give each subscriber its next [page](crate::feed).
    Follow(Bundle),
    /// To say which of a client's [watches](crate::watch) have an event.
    Watch(Bundle),
    /// To answer queries, linearizably, from any copy's state. A follower first asks its leader for a read index.
    NearRead(Queries),
    /// From such a follower: to say how far it must have applied. The bundle is empty.
    ReadIndex(Bundle),
}

/// Queries that one client sent together.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Queries {
    /// The version of the state machine that they are written for.
    pub version: u32,
    /// The queries.
    pub items: Bundle,
}

impl CallBody {
    /// The version of the state machine that it is written for. A subscriber's request suits any.
    pub fn version(&self) -> Option<u32> {
        match self {
            Self::Write(request) => Some(request.version),
            Self::Read(queries) | Self::StaleRead(queries) | Self::NearRead(queries) => Some(queries.version),
            Self::Follow(_) | Self::Watch(_) | Self::ReadIndex(_) => None,
        }
    }

    /// Its commands, queries or subscribers.
    pub fn items(&self) -> &Bundle {
        match self {
            Self::Write(request) => &request.commands,
            Self::Read(Queries { items, .. })
            | Self::StaleRead(Queries { items, .. })
            | Self::NearRead(Queries { items, .. })
            | Self::ReadIndex(items)
            | Self::Follow(items)
            | Self::Watch(items) => items,
        }
    }
}

/// Answers a [`Call`].
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub struct Reply {
    /// The call's id.
    pub id: u64,
    /// A slot of the group that is chosen.
    pub chosen: Slot,
    /// What happened.
    pub answer: Answer,
}

/// What happened to a [`Call`]. From `NotLeader` on, this call changed nothing, though an earlier
/// attempt at the same request may have.
#[derive(Clone, Debug, PartialEq, Eq, Archive, Serialize, Deserialize)]
pub enum Answer {
    /// The replies, in order. If there are fewer than commands, the rest did not run.
    Done(Bundle),
    /// The request ran, but its replies do not fit in a frame.
    ReplyTooLarge,
    /// The request may have run, or may yet, and must be sent again to find out: the node stopped
    /// leading, or had no room for the replies.
    Interrupted(Option<String>),
    /// This node does not lead. It names the leader, if it knows one.
    NotLeader(Option<String>),
    /// No node can lead while these nodes or disks are missing.
    NoQuorum(Vec<String>),
    /// The shard cannot take it just now, or its time ran out before it was proposed.
    Busy,
    /// The group has forgotten clients since the request's `after`, and cannot tell if it ran before.
    Forgotten,
    /// The command at this index, or else the whole request, will never be taken, for this reason.
    Invalid(Option<u32>, String),
    /// The commands at these indices would add to a state that is at its quota, of so many bytes.
    OverQuota(Vec<u32>, u64),
    /// The call is written for a later version of the state machine than this one, which the group is at.
    NeedsUpgrade(u32),
    /// The shard has as many writes under way as it can finish in good time.
    Overloaded,
    /// The group has been split since the call was routed, and the cluster has at least so many groups. No attempt at
    /// the request has run, and none will.
    Split(u32),
    /// The leader under this ballot would answer a read from the slot that the reply says is chosen, once the alarms
    /// until this time have had their effect.
    ReadIndex(Ballot, Stamp),
}
