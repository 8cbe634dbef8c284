//! Loggos replicates any [`StateMachine`] with sharded Multi-Paxos.
//!
//! A [`Node`] is one process's part in a cluster. It runs one thread for each *shard*, and each
//! shard runs many *groups*: independent logs, each with a state machine of its own. Programs
//! reach the cluster through the `loggos-client` crate.

mod config;
mod driver;
mod error;
mod node;
#[doc(hidden)]
pub mod shard;

pub use config::{Config, Io};
pub use error::Error;
pub use loggos_net::{Cluster, NodeAddress};
pub use loggos_paxos::{Context, GroupId, Limits, Mode, Reads, Slot, Stamp, StateMachine, Tuning};
pub use node::{Node, Stopper};
