//! The promises, and most of their checkers. A [`World`](crate::World) shows them every frame, every durable
//! write and every replica after every turn.

mod acceptors;
mod atomic;
mod digest;
mod expiry;
mod fencing;
mod log;
mod order;
mod promise;
mod replicas;
mod splits;
mod traffic;
mod versions;
mod voters;

pub(crate) use acceptors::Acceptors;
pub(crate) use atomic::AtomicCommit;
pub(crate) use digest::digest;
pub(crate) use expiry::{Expiry, Lifetimes};
pub(crate) use fencing::{Fencing, single_token};
pub(crate) use log::{Agreement, Durability, Validity};
pub(crate) use order::TotalOrder;
pub use promise::{Promise, Verdict, Violation};
pub(crate) use replicas::{equal_replicas, one_cluster, single_lease};
pub(crate) use splits::Splits;
pub(crate) use traffic::Traffic;
pub(crate) use versions::Versions;
pub(crate) use voters::Voters;
