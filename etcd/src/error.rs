//! etcd's errors. Clients match on their codes and texts.

use loggos::{CallError, Cause};
use tonic::{Code, Status};

/// Why a request is turned down, with nothing changed. The store's replies hold these numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    EmptyKey = 1,
    KeyNotFound,
    ValueProvided,
    LeaseProvided,
    TooManyOps,
    DuplicateKey,
    InvalidSort,
    TooLarge,
    Compacted,
    FutureRevision,
    LeaseNotFound,
    LeaseExists,
    LeaseTooLong,
    Importing,
    NotEmpty,
    Malformed,
}

/// In the order of [`Refusal`].
const REFUSALS: [(Code, &str); 16] = [
    (Code::InvalidArgument, "etcdserver: key is not provided"),
    (Code::InvalidArgument, "etcdserver: key not found"),
    (Code::InvalidArgument, "etcdserver: value is provided"),
    (Code::InvalidArgument, "etcdserver: lease is provided"),
    (Code::InvalidArgument, "etcdserver: too many operations in txn request"),
    (Code::InvalidArgument, "etcdserver: duplicate key given in txn request"),
    (Code::InvalidArgument, "etcdserver: invalid sort option"),
    (Code::InvalidArgument, "etcdserver: request is too large"),
    (Code::OutOfRange, "etcdserver: mvcc: required revision has been compacted"),
    (Code::OutOfRange, "etcdserver: mvcc: required revision is a future revision"),
    (Code::NotFound, "etcdserver: requested lease not found"),
    (Code::FailedPrecondition, "etcdserver: lease already exists"),
    (Code::OutOfRange, "etcdserver: too large lease TTL"),
    (Code::Unavailable, "loggos-etcd: an import has not finished"),
    (Code::FailedPrecondition, "loggos-etcd: an import needs a cluster to which nothing has been written"),
    (Code::Internal, "loggos-etcd: a message between its nodes is malformed"),
];

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        of_number(refusal as u8)
    }
}

/// The error for a [`Refusal`] with this number.
pub(crate) fn of_number(number: u8) -> Status {
    let known = REFUSALS.get(usize::from(number).wrapping_sub(1));
    known.map_or_else(|| Refusal::Malformed.into(), |&(code, text)| Status::new(code, text))
}

pub(crate) fn no_leader() -> Status {
    Status::unavailable("etcdserver: no leader")
}

/// It alone says that a write may have happened.
pub(crate) fn timed_out() -> Status {
    Status::unavailable("etcdserver: request timed out")
}

pub(crate) fn too_many_requests() -> Status {
    Status::resource_exhausted("etcdserver: too many requests")
}

pub(crate) fn of_call(error: CallError) -> Status {
    let CallError::DidNotHappen(cause) = error else { return timed_out() };
    match cause {
        Cause::OverQuota(_) => Status::resource_exhausted("etcdserver: mvcc: database space exceeded"),
        Cause::Overloaded => too_many_requests(),
        Cause::NoLeader | Cause::NoQuorum(_) | Cause::NotFounded(_) | Cause::Unreachable(_) => no_leader(),
        Cause::Timeout => timed_out(),
        Cause::Closed => Status::unavailable("etcdserver: server stopped"),
        other => Status::internal(format!("loggos-etcd: {other}")),
    }
}
