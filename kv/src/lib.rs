//! The built-in key-value store: a [`Store`] for the nodes to replicate, and [`Kv`] to call it.
//! It uses nothing that another state machine could not.
//!
//! ```no_run
//! # async fn demo() -> Result<(), Box<dyn std::error::Error>> {
//! let client = loggos_client::Client::connect("n1=127.0.0.1:7100".parse()?, "certs")?;
//! let kv = loggos_kv::Kv::new(client);
//! kv.put("greeting", "hello").await?;
//! assert_eq!(kv.get("greeting").await?.as_deref(), Some(&b"hello"[..]));
//! assert_eq!(kv.increment("visits", 1).await?, 1);
//! # Ok(()) }
//! ```

mod calls;
mod command;
mod key;
mod reply;
mod store;
mod table;

pub use calls::Kv;
pub use command::{Command, InvalidCommand, KEY_BYTES, VALUE_BYTES};
pub use key::route;
pub use reply::Reply;
pub use store::Store;
