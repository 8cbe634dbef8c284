//! What a summer cluster keeps on each of its shared disks.
//!
//! Any number of processes use a disk at once, with no lock, and any of them may stop for any time between
//! two calls. So each procedure here is a future that yields before every call on its [`VolumeIo`]. A thread
//! of the real node blocks on it, and the simulator lets other processes in at each yield.
//!
//! A disk has a [`Label`]. For each shard it has a ballot and a manifest for each recent term, and the logs
//! and snapshots that the highest manifest lists. A [`DiskLog`] is one process's view of those.

mod block;
mod image;
mod label;
mod log;
mod manifest;
mod memory;
mod mount;
mod names;
mod records;
mod sweep;
mod volume;
mod volume_io;

pub use label::{Label, Superblock, found};
pub use log::DiskLog;
pub use manifest::Saved;
pub use memory::MemoryVolume;
pub use mount::Mount;
pub use names::LogId;
pub use records::records_in;
pub use sweep::Sweep;
pub use volume::{ShardVolume, Volume};
pub use volume_io::{Sectors, VolumeIo};
