//! The Loggos client. It finds leaders, batches concurrent calls, and retries, so that each write
//! is applied exactly once. Its calls work from any executor, and it needs no io_uring.
//!
//! Commands and replies are bytes for a [`Client`], and a [`TypedMachine`]'s own types for [`Typed`].
//! `loggos-kv` has the calls of the built-in store.

pub mod admin;
mod blocks;
mod bulk;
mod caller;
mod client;
mod cluster_time;
mod destination;
mod embedded;
mod error;
mod exchange;
#[doc(hidden)]
pub mod internal;
mod layout;
mod links;
mod parking;
mod peer_status;
mod prefetch;
mod pump;
mod random;
mod router;
mod session;
mod status;
mod subscription;
mod survey;
mod typed;
mod wakes;
mod warnings;
mod watch;

pub use client::{Client, block_on};
pub use error::{Cause, Error};
pub use layout::Layout;
pub use loggos_core::{
    ClusterId, Context, Data, Durable, GroupId, Lineage, Migrate, Mode, ParseError, Schema, Serde,
    SerdeMachine, Slot, Split, Stamp, StateMachine, TypedMachine, Versioned,
};
pub use loggos_net::{
    AddressError, Cluster, NodeAddress, TlsError,
    feed::{Event, Page, Position},
};
pub use peer_status::PeerStatus;
pub use rkyv::Archived;
pub use status::{DiskStatus, GroupStatus, NodeStatus, Status, Versions};
pub use subscription::Subscription;
pub use typed::{Happening, Typed, TypedEvent, TypedSubscription};
pub use wakes::batch_wakes;
