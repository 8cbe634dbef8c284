//! What the other crates of Loggos need from this one: the messages under the calls, and the driver of
//! transactions. It is not part of the stable API.

use bytes::Bytes;
use loggos_client::{Error, GroupId, internal::withdrawable};

use crate::{Kv, cursors::CURSORS_VERSION, error::did_not_happen};
pub use crate::{
    backup::{Leads, read_backup},
    command::{Command, InvalidCommand},
    cursors::CursorRequest,
    number::integer,
    reply::Reply,
    transaction::{
        Action, Answer, Attempt, AttemptError, Backlog, BackupOp, Clock, Conflict, Driver, Expiry, Fault,
        Host, Id, Only, Output, Procedure, Program, Report, State, Step, Sweeps, Test, TxnOutcome,
        TxnRequest, TxnResponse, Unfinished, WaitPolicy, Write, Writes,
    },
    value::{Held, StoredValue},
    watch::Lanes,
};

/// Runs any program, all or nothing.
pub fn run(kv: &Kv, program: &Program) -> impl Future<Output = Result<TxnOutcome, Error>> {
    kv.run(program)
}

/// See [`Driver::run_procedure`]. The store must be a [resident]'s.
pub async fn run_procedure(
    kv: &Kv,
    procedure: &mut impl Procedure,
    conditions: &[(Bytes, Test)],
    clock: &dyn Clock,
) -> Result<TxnOutcome, Error> {
    kv.driver().await?.run_procedure(procedure, conditions, clock).await
}

/// Has the cluster make a cursor for `key`, for a scan that has gone on from the `previous`.
pub async fn keep_cursor(kv: &Kv, key: Bytes, previous: u64) -> Result<u64, Error> {
    let (client, request) =
        (kv.client().with_version(CURSORS_VERSION), CursorRequest::Keep { key, previous });
    CursorRequest::kept(&client.propose(0, request.encode()).await.map_err(did_not_happen)?)
}

/// The key of such a cursor, if the cluster has it.
pub async fn find_cursor(kv: &Kv, cursor: u64) -> Result<Option<Bytes>, Error> {
    let client = kv.client().with_version(CURSORS_VERSION);
    CursorRequest::found(&client.read(0, CursorRequest::Find(cursor).encode()).await?)
}

/// Sends a command that [stands for a step](Step::as_plain), and returns that step's output.
pub fn run_plain(kv: &Kv, command: Command<'_>) -> impl Future<Output = Result<Output, Error>> {
    kv.run_plain(command)
}

/// The same store for one [resident](Host::resident) caller, whose calls must be made within a tokio
/// runtime. Their tasks and timers run there. That runtime must go on until `backlog` is
/// [drained](Backlog::drained), or some keys stay locked until a sweep. Its client is [`withdrawable`].
pub fn resident(kv: &Kv, backlog: &Backlog) -> Kv {
    kv.for_resident(withdrawable(kv.client()), Unfinished::new(backlog.clone()))
}

/// Does what [`Kv::sweep`] does, for some groups. It asks a nearby replica first, so it costs an idle cluster
/// no traffic.
pub async fn sweep_groups(kv: &Kv, groups: impl Iterator<Item = GroupId>) -> Result<usize, Error> {
    kv.sweep_groups(groups).await
}
