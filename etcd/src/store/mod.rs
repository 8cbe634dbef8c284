//! The state machine: etcd's keys with their history, and its leases.

mod index;
mod keyspace;
mod leases;
mod machine;
mod pages;
mod select;
mod snapshot;
mod state;
mod txn;
pub(crate) mod wire;

pub(crate) use keyspace::Span;
pub use state::{Changes, Store};
pub(crate) use state::{PAGE_BYTES, Retention};
pub(crate) use txn::leaves;
