//! The Loggos client. It finds leaders, batches concurrent calls, and retries, so that each write
//! is applied exactly once. It runs on tokio, and needs no io_uring.
//!
//! Commands and replies are bytes here; `loggos-kv` has typed calls for the built-in store.

pub mod admin;
mod client;
mod error;
mod exchange;
mod pump;
mod quic;
#[doc(hidden)]
pub mod router;
mod status;
mod survey;
mod transport;

pub use client::Client;
pub use error::{Cause, Error};
pub use loggos_net::{Cluster, Credentials, NodeAddress, Role, TlsError};
pub use quic::Quic;
pub use status::{GroupStatus, NodeStatus, Report, Status};
pub use transport::{Pipe, Transport};
