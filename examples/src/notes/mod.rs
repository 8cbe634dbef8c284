//! A notebook whose types change under its data. `src/bin/notes.rs` upgrades a cluster from one version to
//! the next.

#![expect(missing_docs, reason = "the manual explains these files")]

pub mod v1;
pub mod v2;
