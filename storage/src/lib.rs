//! What a Loggos node keeps on disk: one [`Identity`] file, a write-ahead log for each shard,
//! and a [`snapshot`] for each group.
//!
//! Recovery calls the [`Disk`] directly. A running [`Wal`] never blocks: it hands out one
//! [`Request`] at a time, and is told when that is durable. Summer keeps nothing on the node, and
//! all on [`shared`] disks. `docs/storage.md` and `docs/summer.md` have the formats.

mod codec;
mod directory;
mod disk;
mod error;
mod folders;
mod identity;
mod inspect;
mod memory_disk;
mod names;
pub mod record;
pub mod shared;
pub mod snapshot;
mod wal;

pub use directory::Directory;
pub use disk::{Disk, NewFile, Request};
pub use error::Error;
pub use folders::Folder;
pub use identity::Identity;
pub use inspect::{Finding, inspect};
pub use memory_disk::MemoryDisk;
pub use wal::{Blank, Cut, Owner, Recovered, SECTOR, Wal, Write};
