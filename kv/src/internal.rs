//! What the other crates of Loggos need from this one: the messages under the calls, and the driver of
//! transactions. It is not part of the stable API.

use loggos_client::{Error, GroupId};

use crate::Kv;
pub use crate::{
    backup::{Leads, read_backup},
    command::{Command, InvalidCommand},
    number::integer,
    reply::Reply,
    transaction::{
        Action, Answer, Backlog, BackupOp, Conflict, Driver, Expiry, Fault, Host, Id, Only, Output, Program,
        Report, Source, State, Step, Sweeps, Test, TxnOutcome, TxnRecord, TxnRequest, TxnResponse,
        Unfinished, WaitPolicy, Write, Writes,
    },
    value::StoredValue,
    watch::Lanes,
};

/// Runs any program, all or nothing.
pub fn run(kv: &Kv, program: &Program) -> impl Future<Output = Result<TxnOutcome, Error>> {
    kv.run(program)
}

/// Sends a command that [stands for a step](Step::as_plain), and returns that step's output.
pub fn run_plain(kv: &Kv, command: Command<'_>) -> impl Future<Output = Result<Output, Error>> {
    kv.run_plain(command)
}

/// The same store for one [resident](Host::resident) caller, whose calls must be made within a tokio
/// runtime. Their tasks and timers run there. That runtime must go on until `backlog` is
/// [drained](Backlog::drained), or some keys stay locked until a sweep.
pub fn resident(kv: &Kv, backlog: &Backlog) -> Kv {
    kv.for_resident(Unfinished::new(backlog.clone()))
}

/// Does what [`Kv::sweep`] does, for some groups. It asks a nearby replica first, so it costs an idle cluster
/// no traffic.
pub async fn sweep_groups(kv: &Kv, groups: impl Iterator<Item = GroupId>) -> Result<usize, Error> {
    kv.sweep_groups(groups).await
}
