//! What drivers and groups say to each other: one byte that no plain command or reply starts with, and
//! then postcard. Logs and snapshots hold these types, so each can only gain variants, at its end.

use bytes::Bytes;
use loggos_core::GroupId;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

use super::{Action, Fault, Output, Program, Step, program::check_pair};
use crate::{TRANSACTION_BYTES, Version, command::InvalidCommand};

const KIND: u8 = 7;
// The numbers of some of the variants of `TxnRequest`.
const RUN: u32 = 0;
const BEGIN: u32 = 2;
const PREPARE: u32 = 3;
const COMMIT: u32 = 6;
const FINISH: u32 = 8;
const BACKUP: u32 = 12;

/// Names one attempt at a transaction. Its coordinator gives it, and never gives it again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Id {
    /// A version of the coordinator's.
    pub number: Version,
    /// The group that holds the record.
    pub coordinator: u32,
}

/// A command or a query of a transaction, or of a backup.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "each variant's comment explains its fields")]
pub enum TxnRequest {
    /// Runs a whole program within this group.
    Run(Program),
    /// A plain `query` that waits only for transactions which prepared by the version `horizon`.
    Read { horizon: Version, query: Bytes },
    /// Prepares under a new id. If that leaves a lock, it makes a record for these `groups` too.
    Begin { groups: Vec<u32>, policy: WaitPolicy, probe: Program },
    /// Locks the keys of `probe`, which only reads. If that runs, the group has voted yes.
    Prepare { id: Id, policy: WaitPolicy, probe: Program },
    /// Asks what a lock still waits for.
    LockStatus(Id),
    /// Shows that the driver lives.
    Heartbeat(Id),
    /// Decides to commit, with the writes of each of the record's groups.
    Commit(Id, Vec<Writes>),
    /// Decides to abort. With a number, it does so only if the record has had exactly so many heartbeats.
    Abort(Id, Option<u64>),
    /// Removes a lock. If the transaction has committed, it makes these writes.
    Finish(Id, Option<Writes>),
    /// Removes a decided record, once all its groups have finished.
    Forget(Id),
    /// Asks for a record.
    GetRecord(Id),
    /// Asks for the oldest transactions that have a record or a lock here.
    ListOpen,
    /// A part of a backup or a restore.
    Backup(BackupOp),
}

/// What only an admin may ask of a group.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variant's comment explains its fields")]
pub enum BackupOp {
    /// Makes a view in the place of any other, if this transaction holds the whole group.
    Freeze(Id),
    /// Shows that the backup lives.
    KeepAlive(Id),
    /// Drops the view.
    Release(Id),
    /// Asks for up to `count` of the view's pairs, from the first or `after` a key.
    Page { id: Id, after: Option<Bytes>, count: u32 },
    /// Has all later versions be above this one.
    RaiseVersion(Version),
}

/// What a lock does when earlier ones are in its way.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum WaitPolicy {
    /// It is not made.
    Try,
    /// It waits in the queue, and votes when it is asked again at the front.
    Queue,
    /// It joins the queue whatever is there, and never votes. That keeps later locks from preparing.
    Reserve,
}

/// The reply to a [`TxnRequest`], or to a plain command that is held up.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TxnResponse {
    /// What came of a program.
    Answer(Answer),
    /// The same, and there is now a record.
    Begun(Id, Answer),
    /// The lock is at the front, or the backup's operation is done.
    Ready,
    /// The record's state, after the request.
    State(State),
    /// The whole record.
    Record(TxnRecord),
    /// The lock is removed. Its writes have this version, and removed all other keys or did not.
    Finished(Version, bool),
    /// There is no such record or lock, or no longer.
    Missing,
    /// Open transactions.
    Open(Vec<Id>),
}

/// What came of a program. Only the first changes a key, or is a vote for yes.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Answer {
    /// It ran.
    Ran(Report),
    /// The condition with this index does not hold.
    Unmet(u32),
    /// A step failed.
    Failed(Fault),
    /// Another transaction is in its way.
    Held(Conflict),
    /// The group has no room for another lock.
    Full,
}

/// What a program read and did.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Report {
    /// The group's last version, which its changes have.
    pub version: Version,
    /// The log's time, or 0 for a query.
    pub time: u64,
    /// One for each step.
    pub outputs: Vec<Output>,
    /// For watchers: whether it removed keys that are not listed.
    pub has_cleared: bool,
    /// For watchers: each key that it changed, and its value.
    pub changes: Vec<(Bytes, Option<Source>)>,
}

/// Where a new value is to be found.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Source {
    /// In the step with this index.
    Step(u32),
    /// Here.
    Computed(Bytes),
}

/// What stands in the way.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Conflict {
    /// The version at which the foremost lock was made.
    pub place: Version,
    /// About how many locks come first.
    pub ahead: u32,
    /// The group's last version.
    pub version: Version,
}

/// What a coordinator knows of a transaction.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TxnRecord {
    /// All that take part.
    pub groups: Vec<u32>,
    /// The decision.
    pub state: State,
    /// Once it has committed, one for each group.
    pub writes: Vec<Writes>,
}

/// It changes only while it is pending.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum State {
    /// Undecided, after so many heartbeats.
    Pending(u64),
    /// All groups are to make their writes.
    Committed,
    /// None is.
    Aborted,
}

/// What one transaction changes in one group.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Writes {
    /// Whether all keys go first.
    pub clears: bool,
    /// At most one for each key.
    pub pairs: Vec<Write>,
}

/// What a key is to hold.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Write {
    /// The key.
    pub key: Bytes,
    /// `None` removes it.
    pub value: Option<Bytes>,
    /// When it is to go.
    pub expiry: Option<u64>,
}

impl Id {
    /// The group that holds the record.
    pub(crate) fn coordinator(self) -> GroupId {
        GroupId(self.coordinator)
    }
}

impl TxnRequest {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        encode_request(self)
    }

    /// The same as [`Run`](Self::Run) encodes to, without taking the program.
    pub(crate) fn encode_run(program: &Program) -> Vec<u8> {
        encode_request(&(RUN, program))
    }

    /// Likewise for [`Begin`](Self::Begin).
    pub(super) fn encode_begin(groups: &[u32], policy: WaitPolicy, probe: &Program) -> Vec<u8> {
        encode_request(&(BEGIN, groups, policy, probe))
    }

    /// Likewise for [`Prepare`](Self::Prepare).
    pub(super) fn encode_prepare(id: Id, policy: WaitPolicy, probe: &Program) -> Vec<u8> {
        encode_request(&(PREPARE, id, policy, probe))
    }

    /// Likewise for [`Commit`](Self::Commit).
    pub(super) fn encode_commit(id: Id, writes: &[Writes]) -> Vec<u8> {
        encode_request(&(COMMIT, id, writes))
    }

    /// Likewise for [`Finish`](Self::Finish).
    pub(super) fn encode_finish(id: Id, writes: Option<&Writes>) -> Vec<u8> {
        encode_request(&(FINISH, id, writes))
    }

    /// The request in `bytes`, or `None` if they are a plain command's.
    pub fn decode(bytes: &[u8]) -> Option<Result<Self, InvalidCommand>> {
        let request = decode(bytes.strip_prefix(&[KIND])?).ok_or(InvalidCommand::Malformed);
        Some(request.and_then(|request: Self| request.check().map(|()| request)))
    }

    /// Whether `bytes` would decode to a [`BackupOp`]. This is asked of every request, and must not decode a
    /// large one.
    pub(crate) fn is_backup(bytes: &[u8]) -> bool {
        bytes
            .strip_prefix(&[KIND])
            .is_some_and(|rest| matches!(postcard::take_from_bytes(rest), Ok((BACKUP, _))))
    }

    pub(crate) fn is_query(&self) -> bool {
        match self {
            Self::Backup(op) => matches!(op, BackupOp::Page { .. }),
            Self::Run(program) => program.is_read(),
            other => {
                matches!(other, Self::Read { .. } | Self::LockStatus(_) | Self::GetRecord(_) | Self::ListOpen)
            }
        }
    }

    /// Whether it is about the keys that its sender takes the group to own, and so must not outlive a split. The rest
    /// are about what a parent keeps.
    pub(crate) fn depends_on_routing(&self) -> bool {
        matches!(
            self,
            Self::Run(_)
                | Self::Read { .. }
                | Self::Begin { .. }
                | Self::Prepare { .. }
                | Self::LockStatus(_)
                | Self::Finish(_, Some(_))
                | Self::Backup(BackupOp::Freeze(_) | BackupOp::RaiseVersion(_))
        )
    }

    /// Whatever follows a decision is never refused, and nor is what a deletion needs.
    pub(crate) fn may_grow(&self) -> bool {
        match self {
            Self::Run(program) => program.steps.iter().any(Step::may_grow),
            Self::Commit(_, all) => all.iter().flat_map(|writes| &writes.pairs).any(|it| it.value.is_some()),
            _ => false,
        }
    }

    /// What the request in `bytes` may add beyond their length: the zeros with which it pads values.
    pub(crate) fn extra_growth(bytes: &[u8]) -> u64 {
        // This is asked of every command, and decodes only those that can pad.
        let program = bytes.strip_prefix(&[KIND, RUN as u8]).and_then(decode::<Program>).unwrap_or_default();
        let offsets = program.steps.iter().filter_map(|step| match step.1 {
            Action::Splice { offset, .. } => offset,
            _ => None,
        });
        offsets.fold(0, u64::saturating_add).min(TRANSACTION_BYTES as u64)
    }

    fn check(&self) -> Result<(), InvalidCommand> {
        let check_writes = |all: &[Writes]| {
            let mut pairs = all.iter().flat_map(|writes| &writes.pairs);
            pairs.try_for_each(|write| check_pair(&write.key, write.value.as_deref().unwrap_or_default()))
        };
        match self {
            Self::Begin { probe, .. } | Self::Prepare { probe, .. } if !probe.is_read() => {
                Err(InvalidCommand::Malformed)
            }
            Self::Run(program)
            | Self::Begin { probe: program, .. }
            | Self::Prepare { probe: program, .. } => program.check(),
            Self::Commit(_, all) => check_writes(all),
            Self::Finish(_, writes) => check_writes(writes.as_slice()),
            _ => Ok(()),
        }
    }
}

impl TxnResponse {
    /// Appends its bytes.
    pub fn encode(&self, out: &mut Vec<u8>) {
        out.reserve(64);
        *out = encode(self, std::mem::take(out));
    }

    /// The response in `bytes`, if they are one.
    pub fn decode(bytes: &[u8]) -> Option<Self> {
        decode(bytes.strip_prefix(&[KIND])?)
    }
}

impl Answer {
    /// A key has yet to be removed for its expiry, which the next slots see to.
    pub(crate) const OVERDUE: Self =
        Self::Held(Conflict { place: Version(0), ahead: 1, version: Version(0) });
}

impl Conflict {
    /// The one that a reply reports, if it does.
    pub fn of(reply: &[u8]) -> Option<Self> {
        // `Answer`, then `Held`. This is asked of every reply, and must not decode a large one.
        decode(reply.strip_prefix(&[KIND, 0, 3])?)
    }
}

/// A request can be large, so it is measured first, and allocated once.
fn encode_request(request: &impl Serialize) -> Vec<u8> {
    let size = postcard::serialize_with_flavor(request, postcard::ser_flavors::Size::default());
    encode(request, Vec::with_capacity(1 + size.unwrap_or(0)))
}

fn encode(value: &impl Serialize, mut out: Vec<u8>) -> Vec<u8> {
    out.push(KIND);
    postcard::to_extend(value, out).expect("these types always encode")
}

fn decode<T: DeserializeOwned>(bytes: &[u8]) -> Option<T> {
    postcard::take_from_bytes(bytes).ok().filter(|(_, rest)| rest.is_empty()).map(|(value, _)| value)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_has_the_same_bytes_when_it_is_encoded_from_borrowed_parts() {
        let (id, policy) = (Id { number: Version(300), coordinator: 2 }, WaitPolicy::Queue);
        let probe = Program::from_iter([Step("k".into(), Action::Look)]);
        let pairs = vec![Write { key: "k".into(), value: Some("v".into()), expiry: Some(5) }];
        let writes = vec![Writes::default(), Writes { clears: true, pairs }];
        for (bytes, request) in [
            (TxnRequest::encode_run(&probe), TxnRequest::Run(probe.clone())),
            (
                TxnRequest::encode_begin(&[1, 200], policy, &probe),
                TxnRequest::Begin { groups: vec![1, 200], policy, probe: probe.clone() },
            ),
            (TxnRequest::encode_prepare(id, policy, &probe), TxnRequest::Prepare { id, policy, probe }),
            (TxnRequest::encode_finish(id, writes.last()), TxnRequest::Finish(id, writes.last().cloned())),
            (TxnRequest::encode_commit(id, &writes), TxnRequest::Commit(id, writes)),
        ] {
            assert_eq!(bytes, request.encode());
        }
    }
}
