//! One node's front end: etcd's calls, over gRPC and JSON.

mod compactor;
mod gateway;
mod group;
mod grpc;
mod kv;
mod leases;
mod listener;
mod members;
mod monitoring;
mod service;
mod state;
mod tail;
mod tls;
mod watch;

pub use compactor::Retention;
pub(crate) use group::Group;
pub use listener::{listen, listen_for_monitors};
pub use state::{Server, Settings};
pub use tls::Tls;
