//! The Loggos key-value server and its command line.
//!
//! It is a library too, so that another program can be a node by running [`Cli`], and can start a
//! [`LocalCluster`] of itself.

// These macros panic once the reader has gone, which would leave a command half done.
#![deny(clippy::print_stdout, clippy::print_stderr)]

mod allocator;
mod backup;
mod cli;
mod config;
mod dev;
mod exit;
mod http;
mod inspect;
mod keys;
mod listing;
mod local;
mod logs;
mod node_flags;
mod nodes;
mod problems;
mod progress;
mod resp;
mod serve;
mod shape;
mod signals;
mod status;
mod store;
mod sweeper;
mod target;
mod upgrade;
mod verify;

pub use cli::Cli;
pub use local::{LocalCluster, Program};
pub use node_flags::NodeFlags;
pub use signals::Signals;
pub use store::StoreKind;
