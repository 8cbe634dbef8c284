//! What a Loggos node keeps on disk: one [`Identity`] file, and one write-ahead log for each shard.
//!
//! Recovery calls the [`Disk`] directly. A running [`Wal`] never blocks: it hands out one
//! [`Request`] at a time, and is told when that is durable. `docs/storage.md` has the formats.

mod codec;
mod directory;
mod disk;
mod error;
mod identity;
mod memory_disk;
pub mod record;
mod wal;

pub use directory::Directory;
pub use disk::{Disk, NewFile, Request};
pub use error::Error;
pub use identity::Identity;
pub use memory_disk::MemoryDisk;
pub use wal::{Owner, Recovered, SECTOR, Wal, Write};
