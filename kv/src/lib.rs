//! The built-in key-value store: a [`Store`] for the nodes to replicate, and [`Kv`] to call it.
//! It has [transactions](Kv::transact), ordered [scans](Kv::scan), a [`Version`] for each key,
//! [expiry](Kv::put_if), [watches](Kv::watch), [locks](Kv::lock) and [backups](Kv::backup).
//! The calls are the same through a client and through an embedded node's handle.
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
mod calls;
mod codec;
mod command;
mod key;
mod lock;
mod number;
mod order;
mod pairs;
mod record;
mod reply;
mod scan;
mod store;
mod table;
#[doc(hidden)]
pub mod transaction;
mod watch;

pub use backup::{Backup, BackupError};
pub use bytes::Bytes;
pub use calls::{Entry, Kv, Written};
pub use command::{Condition, KEY_BYTES, VALUE_BYTES};
pub use key::route;
pub use lock::Lock;
pub use loggos_client::{Cause, Client, Error, GroupId, ParseError, Stamp};
pub use record::Version;
pub use scan::Scan;
pub use store::Store;
#[doc(inline)]
pub use transaction::{Committed, TRANSACTION_BYTES, TRANSACTION_STEPS, Transaction, Unmet};
pub use watch::{Change, Cursor, Watch};
// The bytes under the calls are public for the simulator's sake, and are not part of the stable API.
#[doc(hidden)]
pub use {
    backup::{Duty, file::read_backup},
    command::{Command, InvalidCommand},
    record::Record,
    reply::Reply,
};
