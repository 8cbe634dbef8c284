//! Transactions. [`Transaction`] is the public face; sibling crates reach the rest through
//! [`internal`](crate::internal).
//!
//! A transaction is a [`Program`]. Within one group, that group runs it in one slot. Across groups a
//! [`Driver`] runs two-phase commit, in which every log is a group's own:
//!
//! 1. `Begin` makes a pending *record* in one group, the coordinator, which also names the transaction.
//! 2. `Prepare` asks each group for its vote. A yes *locks* the keys, and tells what they hold.
//! 3. The driver runs the program on that, and `Commit` puts all its writes into the record.
//! 4. `Finish` gives each group its writes, and frees the keys. Then `Forget` removes the record.
//!
//! A caller that lives on can have its reply after the third step, and leave the fourth [`Unfinished`].
//!
//! A [`Procedure`] picks its steps as it goes. It runs in its caller, and only its effects are committed.
//!
//! The record alone decides, and only `Begin` makes one. So anyone can [sweep](Driver::sweep) up after a
//! driver that has died, and one that was only slow finds its record aborted or gone.

mod attempt;
mod builder;
mod commit;
mod decisions;
mod driver;
mod finish;
mod host;
mod lock_table;
mod participant;
pub(crate) mod plain;
mod procedure;
mod program;
mod readings;
mod shares;
mod sweep;
mod unfinished;
mod wait_queue;
mod wire;
mod workspace;

pub use attempt::Attempt;
pub use builder::{Committed, Transaction, Unmet};
pub use commit::AttemptError;
pub use driver::{Driver, TxnOutcome};
pub(crate) use driver::{Wait, await_own_locks};
pub(crate) use host::Network;
pub use host::{Host, Sweeps};
pub(crate) use participant::{Participant, ParticipantImage};
pub use procedure::Procedure;
pub(crate) use program::check_pair;
pub use program::{Action, Expiry, Fault, Only, Output, Program, Step, Test};
pub use readings::Clock;
pub(crate) use shares::{Share, split};
pub use unfinished::{Backlog, Unfinished};
pub use wire::{
    Answer, BackupOp, Conflict, Id, Report, Source, State, TxnRecord, TxnRequest, TxnResponse, WaitPolicy,
    Write, Writes,
};
