//! The store on disk. It stands on `lsm-tree`, the storage engine of fjall, which has no log of its own.
//!
//! A group's folder has a `head` file, and the `tree` that it names. Changes wait in memory, in a `view`, and a commit
//! writes them and the checkpoint into the tree as one sorted file. All that replaces a whole `table` makes a new
//! tree, which counts only once a commit has named it. A `compactor` thread merges the trees' files.

mod budget;
mod builder;
mod checks;
mod compactor;
mod expiries;
mod folder;
mod health;
mod keys;
mod store;
mod table;
mod tenancy;
mod tree;
mod view;

pub use store::{Disk, DiskStore};
