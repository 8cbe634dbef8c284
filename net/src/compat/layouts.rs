//! The types that release 1 archives otherwise than today. No field or variant here may ever change.

use bytes::Bytes;
use loggos_core::{
    Bundle, ClientId, ClusterId, GroupId, Incarnation, Instant, Mode, Slot, Stamp, Unarchiver,
};
use loggos_paxos::{
    Ballot, ConfigChange, Epoch, Member, Membership, Span, election::LeaseRequest, founding::ClusterSettings,
    map::MapV1,
};
use rkyv::{Archive, Archived, Deserialize, Serialize, rancor::BoxedError};

use crate::{
    NodeAddress,
    archive::{Buffer, frames},
    wire::{Audit, Chunk, DiskStatus, Finding, Pull, Standing},
};

frames! {
    pub(crate) enum Frame {
        1 => Hello(Hello),
        2 => Heartbeat(Heartbeat),
        3 => HeartbeatReply(HeartbeatReply),
        4 => Paxos(Envelope),
        5 => Greeting(Greeting),
        6 => Welcome(Welcome),
        7 => Call(Call),
        8 => Reply(Reply),
        9 => Pull(Pull),
        10 => Chunk(Chunk),
        11 => Map(MapV1),
        12 => AdminRequest(AdminRequest),
    }
}

macro_rules! layouts {
    ($($kind:ident $name:ident $body:tt)*) => {
        $(layouts!(@one $kind $name $body);)*
    };
    (@one struct $name:ident { $($field:ident: $type:ty),* $(,)? }) => {
        #[derive(Archive, Serialize, Deserialize)]
        pub(crate) struct $name { $(pub(super) $field: $type),* }
    };
    (@one enum $name:ident $variants:tt) => {
        #[derive(Archive, Serialize, Deserialize)]
        pub(crate) enum $name $variants
    };
}

layouts! {
    struct Hello {
        name: String,
        incarnation: Incarnation,
        run: u64,
        shard: u16,
        shards: u16,
        settings: ClusterSettings,
        stage: Stage,
        standing: Option<Standing>,
    }

    enum Stage {
        Blank,
        Agreed(u64, Vec<Incarnation>),
        Joining,
        Founded(ClusterId),
    }

    struct Heartbeat {
        sent: Instant,
        health: Health,
        map: Epoch,
        version: u64,
        requests: Option<Vec<LeaseRequest>>,
    }

    struct HeartbeatReply { sent: Instant, version: Option<u64>, refused: Vec<GroupId> }

    struct Health { restarts: u32, your_restarts: u32, fit: bool, is_draining: bool, reaches: Vec<Contact> }

    struct Contact { member: Member, shard: u16, shards: u16 }

    struct Greeting { wants_status: bool }

    struct Envelope { group: GroupId, from: Member, message: Message }

    enum Message {
        Prepare { ballot: Ballot, from: Slot, span: Span, released: Option<Ballot> },
        Promise { ballot: Ballot, from: Slot, span: Span, chosen: Slot, entries: Vec<LogEntry>, more: bool },
        Accept { entry: LogEntry, chosen: Slot },
        Accepted { ballot: Ballot, slot: Slot },
        Rejected { ballot: Ballot, by: Ballot },
        Decide { ballot: Ballot, chosen: Slot },
        Learned { ballot: Ballot, chosen: Slot, behind: bool },
        Fetch { from: Slot },
        Chosen { from: Slot, batches: Vec<Batch> },
        Compacted { through: Slot },
        Confirm { ballot: Ballot, round: u64 },
        Confirmed { ballot: Ballot, round: u64 },
        Nominate { highest: Ballot },
        HandOver { ballot: Ballot },
        Ahead { epoch: Epoch, chosen: Slot },
    }

    struct LogEntry { slot: Slot, ballot: Ballot, batch: Batch }

    struct Batch { stamp: Stamp, requests: Vec<Request>, change: Option<Box<ConfigChange>> }

    struct Request { client: ClientId, sequence: u64, acknowledged: u64, after: Slot, commands: Bundle }

    struct Welcome {
        cluster: Option<ClusterId>,
        absent: Vec<String>,
        mode: Mode,
        groups: u32,
        shard: u16,
        shards: u16,
        max_batch: u32,
        epoch: Epoch,
        nodes: Vec<NodeAddress>,
        member: Option<Member>,
        is_draining: bool,
        map: Option<MapV1>,
        replicas: Vec<ReplicaStatus>,
        disks: Vec<DiskStatus>,
    }

    struct ReplicaStatus {
        group: GroupId,
        epoch: Epoch,
        voters: Membership,
        promised: Epoch,
        is_voter: bool,
        is_ready: bool,
        is_changing: bool,
        is_blank: bool,
        leading: Option<u64>,
        applied: Slot,
        audit: Option<(u64, Finding)>,
    }

    struct Call { id: u64, group: GroupId, body: CallBody }

    enum CallBody {
        Write(Request),
        Read(Bundle),
        StaleRead(Bundle),
        Follow(Bundle),
    }

    struct Reply { id: u64, chosen: Slot, answer: Answer }

    enum Answer {
        Done(Bundle),
        ReplyTooLarge,
        Interrupted(Option<String>),
        NotLeader(Option<String>),
        NoQuorum(Vec<String>),
        Busy,
        Forgotten,
        Invalid(Option<u32>, String),
        OverQuota(Vec<u32>, u64),
    }

    enum AdminRequest {
        Amend(MapV1),
        Recover(MapV1),
        Drain(bool),
        Audit(Vec<Audit>),
    }
}
