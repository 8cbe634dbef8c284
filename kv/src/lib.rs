//! The built-in key-value store: a [`Store`] for the nodes to replicate, and [`Kv`] to call it.
//! It has [transactions](Kv::transact), ordered [scans](Kv::scan), a [`Version`] for each key,
//! [expiry](Kv::put_if), [watches](Kv::watch), [locks](Kv::lock) and [backups](Kv::backup).
//! The calls are the same through a client and through an embedded node's handle. With the `disk` feature, a
//! `DiskStore` holds more than fits in memory.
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

mod backup;
mod bulk;
mod calls;
mod codec;
mod command;
mod cursors;
#[cfg(feature = "disk")]
mod disk;
mod effort;
mod error;
mod image;
#[doc(hidden)]
pub mod internal;
mod key;
mod limits;
mod lock;
mod machine;
mod memory;
mod message;
mod methods;
mod number;
mod pairs;
mod reply;
mod scan;
mod store;
mod table;
mod transaction;
mod value;
mod watch;

pub use backup::{Backup, BackupError};
pub use bytes::Bytes;
pub use calls::{Entry, Kv, Written};
pub use command::Condition;
#[cfg(feature = "disk")]
pub use disk::{Disk, DiskStore};
pub use key::route;
pub use limits::{KEY_BYTES, TRANSACTION_BYTES, TRANSACTION_STEPS, VALUE_BYTES};
pub use lock::Lock;
pub use loggos_client::{Cause, Client, Error, GroupId, ParseError, Stamp};
pub use scan::Scan;
pub use store::Store;
pub use transaction::{Committed, Transaction, Unmet};
pub use value::Version;
pub use watch::{Change, Cursor, Watch};
