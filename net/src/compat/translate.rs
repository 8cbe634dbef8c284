//! From the types of wire version 1 to today's, and back.

use loggos_core::{Bundle, Sharding, Support, Version};
use loggos_paxos as paxos;
use loggos_paxos::{
    election,
    founding::{self, Charter},
    map::{Map, MapV1},
};

use super::layouts::{
    AdminRequest, Answer, Batch, Call, CallBody, Contact, Envelope, Frame, Greeting, Health, Heartbeat,
    HeartbeatReply, Hello, LogEntry, Message, ReplicaStatus, Reply, Request, Stage, Welcome,
};
use crate::wire;

/// What a client of release 1 is told once a group has been split.
pub const TOO_OLD_FOR_SPLITS: &str = "the cluster's groups have been split, and this client is too old to follow. Build it with a newer Loggos";

/// A type of wire version 1, which stands for today's type `New`.
pub(crate) trait Translate<New>: Sized {
    /// What it means today.
    fn upgrade(self) -> New;

    /// The same in version 1, unless a reader of that would then act otherwise than it must.
    fn downgrade(new: New) -> Option<Self>;
}

impl<New, Old: Translate<New>> Translate<Vec<New>> for Vec<Old> {
    fn upgrade(self) -> Vec<New> {
        self.into_iter().map(Old::upgrade).collect()
    }

    fn downgrade(new: Vec<New>) -> Option<Self> {
        new.into_iter().map(Old::downgrade).collect()
    }
}

impl Translate<paxos::Requests> for Vec<Request> {
    fn upgrade(self) -> paxos::Requests {
        self.into_iter().map(Request::upgrade).collect()
    }

    fn downgrade(new: paxos::Requests) -> Option<Self> {
        new.into_iter().map(Request::downgrade).collect()
    }
}

/// Translates a struct field by field. Each field is the `same` in both versions, or `nested` with a
/// translation of its own, or `added` with the value that version 1 implies. `when` says which values can be
/// downgraded.
macro_rules! translate_struct {
    (
        $old:ident => $module:ident::$new:ident,
        same { $($same:ident)* }
        nested { $($nested:ident)* }
        added { $($added:ident: $implied:expr),* }
        $(when $condition:expr)?
    ) => {
        impl Translate<$module::$new> for $old {
            fn upgrade(self) -> $module::$new {
                $module::$new { $($same: self.$same,)* $($nested: self.$nested.upgrade(),)* $($added: $implied,)* }
            }

            fn downgrade(new: $module::$new) -> Option<Self> {
                $(let new = Some(new).filter($condition)?;)?
                Some(Self { $($same: new.$same,)* $($nested: Translate::downgrade(new.$nested)?,)* })
            }
        }
    };
}

/// Translates an enum variant by variant. A variant is the `same` in both versions, or has one field, named
/// after `nested`, with a translation of its own. Those that are `added` cannot be downgraded. Any others
/// have arms of their own, under `upgrade` and `downgrade`.
macro_rules! translate_enum {
    (
        $old:ident => $new:ty,
        same { $([$($same:tt)*])* }
        nested { $($field:ident in [$($nested:tt)*])* }
        added { $([$($added:tt)*])* }
        $(upgrade { $($from_old:pat => $to_new:expr),* })?
        $(downgrade { $($from_new:pat => $to_old:expr),* })?
    ) => {
        impl Translate<$new> for $old {
            fn upgrade(self) -> $new {
                type New = $new;
                match self {
                    $(Self::$($same)* => New::$($same)*,)*
                    $(Self::$($nested)* => {
                        let $field = $field.upgrade();
                        New::$($nested)*
                    })*
                    $($($from_old => $to_new,)*)?
                }
            }

            fn downgrade(new: $new) -> Option<Self> {
                type New = $new;
                match new {
                    $(New::$($same)* => Some(Self::$($same)*),)*
                    $(New::$($nested)* => Translate::downgrade($field).map(|$field| Self::$($nested)*),)*
                    $(New::$($added)* => None,)*
                    $($($from_new => $to_old,)*)?
                }
            }
        }
    };
}

translate_enum! {
    Frame => crate::Frame,
    same { [Pull(body)] [Chunk(body)] }
    nested {
        body in [Hello(body)] body in [Paxos(body)] body in [Welcome(body)] body in [Call(body)]
        body in [Reply(body)] body in [Map(body)] body in [AdminRequest(body)] body in [Heartbeat(body)]
        body in [Greeting(body)] body in [HeartbeatReply(body)]
    }
    added { [Pack(_)] [Marker(_)] [Receipt(_)] [TransferAlive(_)] [HistoryRequest(_)] [HistoryPage(_)] }
}

translate_struct! {
    Heartbeat => election::Heartbeat,
    same { sent map version requests }
    nested { health }
    added { delay: None, takes_any_lease: false, log_times: Vec::new(), progress: None }
}

translate_struct! {
    HeartbeatReply => election::HeartbeatReply,
    same { sent version refused }
    nested {}
    added { lease: None, clock: None }
}

impl Translate<election::Health> for Health {
    fn upgrade(self) -> election::Health {
        let Self { restarts, your_restarts, fit, is_draining, reaches } = self;
        election::Health {
            restarts,
            your_restarts,
            fit,
            is_draining,
            is_slow: false,
            is_clock_off: false,
            is_read_only: false,
            gathers: false,
            damaged: Vec::new(),
            reaches: reaches.upgrade(),
        }
    }

    /// A node that is slow or damaged, or whose clock is off, passes for a draining one. Otherwise the reader would hand
    /// back each group that it is given.
    fn downgrade(new: election::Health) -> Option<Self> {
        let is_draining = new.is_draining || new.is_slow || new.is_clock_off || !new.damaged.is_empty();
        let election::Health { restarts, your_restarts, fit, reaches, .. } = new;
        Some(Self { restarts, your_restarts, fit, is_draining, reaches: Translate::downgrade(reaches)? })
    }
}

/// No group is split while any node runs release 1.
impl Translate<election::Contact> for Contact {
    fn upgrade(self) -> election::Contact {
        election::Contact { member: self.member, shard: self.shard, sharding: Sharding::unsplit(self.shards) }
    }

    fn downgrade(election::Contact { member, shard, sharding }: election::Contact) -> Option<Self> {
        Some(Self { member, shard, shards: sharding.shards })
    }
}

impl Translate<wire::Greeting> for Greeting {
    /// An administrator's program of release 1 may be waiting for the leaders to spread, and cannot say so.
    fn upgrade(self) -> wire::Greeting {
        wire::Greeting {
            wants_status: self.wants_status,
            wants_spread: self.wants_status,
            asks_about_split: false,
        }
    }

    fn downgrade(new: wire::Greeting) -> Option<Self> {
        Some(Self { wants_status: new.wants_status })
    }
}

translate_struct! {
    Hello => wire::Hello,
    same { name incarnation run shard shards settings standing }
    nested { stage }
    added { support: Support::first(), reached: Version::FIRST, sightings: Vec::new(), profile: Default::default() }
}

impl Translate<founding::Stage> for Stage {
    fn upgrade(self) -> founding::Stage {
        match self {
            Self::Blank => founding::Stage::Blank,
            Self::Agreed(round, founders) => {
                founding::Stage::Agreed(round, Charter { founders, version: Version::FIRST })
            }
            Self::Joining => founding::Stage::Joining,
            Self::Founded(cluster) => founding::Stage::Founded(cluster),
        }
    }

    fn downgrade(new: founding::Stage) -> Option<Self> {
        Some(match new {
            founding::Stage::Agreed(round, Charter { founders, version: Version::FIRST }) => {
                Self::Agreed(round, founders)
            }
            // The reader is no party to a later charter, and for its purposes the sender has agreed to
            // nothing.
            founding::Stage::Blank | founding::Stage::Agreed(..) => Self::Blank,
            founding::Stage::Joining => Self::Joining,
            founding::Stage::Founded(cluster) => Self::Founded(cluster),
        })
    }
}

impl Translate<Map> for MapV1 {
    fn upgrade(self) -> Map {
        self.into()
    }

    /// A node would begin its logs at the wrong version.
    fn downgrade(new: Map) -> Option<Self> {
        (new.format() == 1).then(|| new.into())
    }
}

/// The map in a welcome. A client has no use for its first version, and a node puts that back into any map
/// that it is asked to take.
impl Translate<Option<Map>> for Option<MapV1> {
    fn upgrade(self) -> Option<Map> {
        self.map(Map::from)
    }

    fn downgrade(new: Option<Map>) -> Option<Self> {
        Some(new.map(MapV1::from))
    }
}

translate_struct! { Envelope => paxos::Envelope, same { group from } nested { message } added {} }

translate_enum! {
    Message => paxos::Message,
    same {
        [Prepare { ballot, from, span, released }]
        [Accepted { ballot, slot }]
        [Rejected { ballot, by }]
        [Decide { ballot, chosen }]
        [Learned { ballot, chosen, behind }]
        [Fetch { from }]
        [Compacted { through }]
        [Confirm { ballot, round }]
        [Confirmed { ballot, round }]
        [Nominate { highest }]
        [HandOver { ballot }]
        [Ahead { epoch, chosen }]
    }
    nested {
        entry in [Accept { entry, chosen }]
        batches in [Chosen { from, batches }]
    }
    added {}
    upgrade {
        Self::Promise { ballot, from, span, chosen, entries, more } => {
            let (entries, damaged) = (entries.upgrade(), Vec::new());
            paxos::Message::Promise { ballot, from, span, chosen, entries, damaged, more }
        }
    }
    downgrade {
        // The reader would take a damaged entry for an empty slot.
        paxos::Message::Promise { ballot, from, span, chosen, entries, damaged, more } => {
            let entries = Translate::downgrade(entries).filter(|_| damaged.is_empty())?;
            Some(Self::Promise { ballot, from, span, chosen, entries, more })
        },
        paxos::Message::Repair(lost) => Some(Self::Fetch { from: lost.from })
    }
}

translate_struct! { LogEntry => paxos::LogEntry, same { slot ballot } nested { batch } added {} }

translate_struct! {
    Batch => paxos::Batch,
    same { stamp change }
    nested { requests }
    added { version: Version::FIRST, split: None }
    when |batch| batch.version == Version::FIRST && batch.split.is_none()
}

translate_struct! {
    Request => paxos::Request,
    same { client sequence acknowledged after commands }
    nested {}
    added { version: 1, splits: 0 }
    when |request| request.version == 1 && request.splits == 0
}

translate_struct! {
    Welcome => wire::Welcome,
    same { cluster absent mode groups shard shards max_batch epoch nodes member is_draining disks }
    nested { map replicas }
    added {
        support: Support::first(), reached: Version::FIRST, is_slow: false, election_timeout: None,
        peers: Vec::new(), clock: None, logs_ahead: Vec::new(), first_and_dealt_groups: None,
        profile: Default::default(), can_split: false
    }
    when |welcome| welcome.first_and_dealt_groups.is_none()
}

translate_struct! {
    ReplicaStatus => wire::ReplicaStatus,
    same { group epoch voters promised is_voter is_ready is_changing is_blank leading applied audit }
    nested {}
    added { version: Version::FIRST, is_damaged: false, splits: 0, is_unborn: false }
}

translate_struct! {
    Call => wire::Call,
    same { id group }
    nested { body }
    added { time_left_ms: u32::MAX, splits: 0 }
    when |call| call.splits == 0
}

translate_enum! {
    CallBody => wire::CallBody,
    same { [Follow(items)] }
    nested { request in [Write(request)] queries in [Read(queries)] queries in [StaleRead(queries)] }
    added { [Watch(_)] [ReadIndex(_)] }
    downgrade { wire::CallBody::NearRead(queries) => Translate::downgrade(queries).map(Self::Read) }
}

impl Translate<wire::Queries> for Bundle {
    fn upgrade(self) -> wire::Queries {
        wire::Queries { version: 1, items: self }
    }

    fn downgrade(new: wire::Queries) -> Option<Self> {
        (new.version == 1).then_some(new.items)
    }
}

translate_struct! { Reply => wire::Reply, same { id chosen } nested { answer } added {} }

translate_enum! {
    Answer => wire::Answer,
    same {
        [Done(replies)] [ReplyTooLarge] [Interrupted(leader)] [NotLeader(leader)] [NoQuorum(missing)] [Busy]
        [Forgotten] [Invalid(index, reason)] [OverQuota(indices, quota)]
    }
    nested {}
    added { [NeedsUpgrade(_)] [ReadIndex(..)] }
    downgrade {
        wire::Answer::Overloaded => Some(Self::Busy),
        wire::Answer::Split(_) => Some(Self::Invalid(None, TOO_OLD_FOR_SPLITS.into()))
    }
}

translate_enum! {
    AdminRequest => wire::AdminRequest,
    same { [Drain(is_draining)] [Audit(audits)] }
    nested { map in [Amend(map)] map in [Recover(map)] }
    added { [Upgrade(_)] }
}
