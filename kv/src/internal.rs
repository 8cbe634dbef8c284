//! What the other crates of Loggos need from this one: the messages under the calls, and the driver of
//! transactions. It is not part of the stable API.

use loggos_client::{Error, GroupId};

use crate::Kv;
pub use crate::{
    backup::read_backup,
    command::{Command, InvalidCommand},
    number::integer,
    reply::Reply,
    transaction::{
        Action, Answer, BackupOp, Conflict, Driver, Expiry, Fault, Host, Id, Only, Output, Program, Report,
        Source, State, Step, Sweeps, Test, TxnOutcome, TxnRecord, TxnRequest, TxnResponse, WaitPolicy, Write,
        Writes,
    },
    value::StoredValue,
};

/// Runs any program, all or nothing.
pub fn run(kv: &Kv, program: &Program) -> impl Future<Output = Result<TxnOutcome, Error>> {
    kv.run(program)
}

/// Does what [`Kv::sweep`] does, for some groups. It asks a nearby replica first, so it costs an idle cluster
/// no traffic.
pub async fn sweep_groups(kv: &Kv, groups: impl Iterator<Item = GroupId>) -> Result<usize, Error> {
    kv.sweep_groups(groups).await
}
