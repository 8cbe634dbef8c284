//! What a Loggos node keeps on disk: one [`Identity`] file, a write-ahead log for each shard,
//! and a [`snapshot`] for each group.
//!
//! Recovery calls the [`Disk`] directly. A running [`Wal`] never blocks: it hands out one
//! [`DiskRequest`] at a time, and is told when that is durable. Summer keeps nothing on the node, and
//! all on [`shared`] disks. `docs/storage.md` and `docs/summer.md` have the formats.

mod codec;
mod directory;
mod disk;
mod error;
mod flaw;
mod folders;
mod format;
mod header;
mod identity;
mod inspect;
mod inventory;
mod limits;
mod memory_disk;
mod names;
pub mod record;
mod scrub;
pub mod shared;
pub mod snapshot;
mod spill;
mod wal;

pub use directory::Directory;
pub use disk::{Disk, DiskRequest, NewFile};
pub use error::Error;
pub use flaw::{Flaw, Part};
pub use folders::Folder;
pub use format::{FIRST_FORMAT, NEWEST_FORMAT};
pub use identity::Identity;
pub use inspect::{Finding, Inspection, inspect};
pub use inventory::{Displaced, Inventory};
pub use limits::{Retention, WalLimits};
pub use memory_disk::MemoryDisk;
pub use scrub::{Scrub, Target};
pub use spill::SpillFile;
pub use wal::{
    Blank, LogRead, LoggedSlot, Owner, Recovered, SECTOR, SlotIndex, SlotReplies, SnapshotPoint, Wal, Write,
};
