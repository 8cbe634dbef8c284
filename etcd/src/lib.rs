//! A server for etcd's v3 API, on Loggos. It is a library only for its own tests, so its API is not stable.
//!
//! The [`Store`] is a state machine in one group, with etcd's revisions and leases. Each node's [`Server`] turns gRPC and
//! JSON calls into that machine's commands and queries.

mod checks;
mod client;
mod error;
mod import;
pub mod proto;
mod server;
mod store;

pub use client::Client;
pub use import::import;
pub use server::{Retention, Server, Settings, Tls, listen, listen_for_monitors};
pub use store::{Changes, Store};
