//! The Loggos client. It finds leaders, batches concurrent calls, and retries, so that each write
//! is applied exactly once. Its calls work from any executor, and it needs no io_uring.
//!
//! Commands and replies are bytes for a [`Client`], and a [`TypedMachine`]'s own types for [`Typed`].
//! `loggos-kv` has the calls of the built-in store.

pub mod admin;
mod client;
mod error;
mod exchange;
mod pump;
mod quic;
#[doc(hidden)]
pub mod router;
mod status;
mod subscription;
mod survey;
mod transport;
mod typed;

pub use client::{Client, Layout, block_on};
pub use error::{Cause, Error};
pub use loggos_core::{
    ClusterId, Context, Data, Durable, GroupId, Lineage, Migrate, Mode, ParseError, Slot, Stamp,
    StateMachine, TypedMachine, Versioned,
};
#[doc(hidden)]
pub use loggos_net::Role;
pub use loggos_net::{
    AddressError, Cluster, NodeAddress, TlsError,
    feed::{Event, Page, Position},
};
#[doc(hidden)]
pub use quic::Quic;
pub use rkyv::Archived;
pub use status::{DiskStatus, GroupStatus, NodeStatus, Status, Versions};
pub use subscription::Subscription;
#[doc(hidden)]
pub use transport::{Pipe, Transport};
pub use typed::Typed;
