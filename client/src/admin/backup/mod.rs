//! Backups of any state machine: each group's own snapshot, [taken](take) from its leader into a [file](mod@file),
//! and [given back](mod@restore) through the log.

mod engine;
mod error;
mod file;
mod restore;
mod summary;
mod take;

pub use engine::Engine;
pub(super) use engine::TIMEOUT;
pub use error::BackupError;
pub use restore::restore;
pub use summary::Backup;
pub use take::back_up;
