//! The Redis protocol, RESP2 and RESP3, over the key-value store. It is an ordinary user of the store,
//! through any [`Client`](loggos_client::Client). Only the `loggos` command is meant to use it, so its API is
//! not stable.
//!
//! A [`Listener`] accepts connections, and deals them out to its threads. Each has its requests read by a
//! [`Parser`]. Its *session* turns each request into a *job*, by the table of commands: steps for the store,
//! and a way to make the reply. The jobs of a pipeline then run in *batches*, within which no two calls share
//! a key. A job that comes alone, and that one of the store's plain commands can do, needs no batch.
//!
//! A command whose steps depend on what it reads is a *procedure*, and runs alone. So is a script, which runs in an
//! [interpreter](loggos_lua).

mod budget;
mod closing;
mod commands;
mod computation;
mod connection;
mod cursors;
mod glob;
mod interpreters;
mod job;
mod limits;
mod listener;
mod parse;
mod peer;
mod pipeline;
mod procedure;
mod scan;
mod script;
mod script_cache;
mod server;
mod session;
mod stream;
mod tls;
mod value;
mod watchdog;
mod watches;
mod workers;

pub use listener::{LISTENING, Listener};
pub use parse::{Malformed, Parser};
pub use server::{Order, Settings};
pub use tls::Tls;
