//! Loggos replicates any state machine with sharded Multi-Paxos. It owns the network, the log and the
//! threads; you write the state machine.
//!
//! A [`Node`] is one process's part in a cluster. It runs many *groups*: independent logs, each with a
//! state machine of its own. Its [`Handle`] proposes commands and reads, from any node and any executor.
//!
//! ```
//! use loggos::{Archived, Context, TypedMachine, block_on, testing::TestCluster};
//! use rkyv::{Archive, Deserialize, Serialize};
//!
//! #[derive(Default, Archive, Serialize, Deserialize)]
//! struct Counter(u64);
//!
//! impl TypedMachine for Counter {
//!     type Command = u64;
//!     type Reply = u64;
//!     type Query = ();
//!     type Answer = u64;
//!
//!     fn execute(&mut self, _: &Context, by: &Archived<u64>) -> u64 {
//!         self.0 = self.0.wrapping_add(by.to_native());
//!         self.0
//!     }
//!
//!     fn answer(&self, _: &()) -> u64 {
//!         self.0
//!     }
//! }
//!
//! let cluster = TestCluster::start(3, |_| Counter::default())?;
//! assert_eq!(block_on(cluster.handle(0).typed::<Counter>().propose(0, &5))?, 5);
//! assert_eq!(block_on(cluster.handle(2).typed::<Counter>().read(0, &()))?, 5);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! | to | see |
//! | --- | --- |
//! | write a state machine | [`TypedMachine`] or [`SerdeMachine`], or [`StateMachine`] for bytes, and [`Durable`] to keep it on disk |
//! | change it under existing data | [`Migrate`] and [`Versioned`], or [`StateMachine::VERSIONS`] for bytes |
//! | start a node | [`Node::builder`], [`generate_certs`] |
//! | call it | [`Client`], [`Typed`], [`Subscription`] |
//! | call it from a program that is not a node | the `loggos-client` crate, which has the same `Client` |
//! | do some work in one process only | [`Handle::leadership`] |
//! | use a ready-made key-value store | the `loggos-kv` crate |
//! | watch it, verify it, back it up, upgrade it, or change its shape | [`Handle::metrics`], [`admin::Admin`] |
//! | test it | [`testing::TestCluster`] |

mod background;
mod builder;
mod config;
mod container;
mod driver;
mod error;
mod handle;
mod leadership;
mod metrics;
mod node;
mod prometheus;
mod retain;
#[doc(hidden)]
pub mod shard;
mod shared_disks;
pub mod testing;

pub use builder::Builder;
pub use config::Io;
pub use error::Error;
pub use handle::Handle;
pub use leadership::{Leadership, Notice};
pub use loggos_client::{
    Archived, Cause, Client, ClusterId, Context, Data, DiskStatus, Durable, Error as CallError, Event,
    GroupId, GroupStatus, Happening, Layout, Lineage, Migrate, NodeStatus, Page, PeerStatus, Position,
    Schema, Serde, SerdeMachine, Slot, Split, Stamp, StateMachine, Status, Subscription, TlsError, Typed,
    TypedEvent, TypedMachine, TypedSubscription, Versioned, Versions, admin, batch_wakes, block_on,
};
pub use loggos_core::{Leaders, Mode, ParseError, Reads};
pub use loggos_net::{AddressError, Cluster, NodeAddress, certs::generate as generate_certs};
pub use loggos_storage::Error as StorageError;
pub use metrics::{Histogram, Metrics};
pub use node::Node;
pub use retain::Retain;
