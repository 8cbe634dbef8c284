//! Whether all reads of a store's files have worked.

use std::{
    io::{self, ErrorKind},
    sync::{Arc, OnceLock},
};

/// The kernel's word for a medium that cannot be read.
const EIO: i32 = 5;

/// The first failure, shared by all that read those files.
#[derive(Clone, Default)]
pub(super) struct Health(Arc<OnceLock<(ErrorKind, String)>>);

impl Health {
    /// What was asked for, unless that has failed. The failure is then kept.
    pub(super) fn watch<T>(&self, result: io::Result<T>) -> Option<T> {
        result.map_err(|error| self.0.set((error.kind(), error.to_string()))).ok()
    }

    pub(super) fn check(&self) -> io::Result<()> {
        self.0.get().map_or(Ok(()), |(kind, text)| Err(io::Error::new(*kind, text.clone())))
    }
}

/// The error of a read. Its kind is `InvalidData` if the files are damaged, and not if the process lacks something,
/// as all replicas might at once.
pub(super) fn of_read(error: impl Into<lsm_tree::Error>) -> io::Error {
    let reason = match error.into() {
        lsm_tree::Error::Io(error) if !is_damage(&error) => return error,
        lsm_tree::Error::Io(error) => error.to_string(),
        lsm_tree::Error::ChecksumMismatch { .. } => "a block fails its checksum".into(),
        error => format!("a file is malformed ({error:?})"),
    };
    io::Error::new(ErrorKind::InvalidData, reason)
}

/// The error of a write, which says nothing about what is stored.
pub(super) fn of_write(error: impl Into<lsm_tree::Error>) -> io::Error {
    match error.into() {
        lsm_tree::Error::Io(error) => io::Error::other(error),
        error => io::Error::other(error),
    }
}

fn is_damage(error: &io::Error) -> bool {
    use ErrorKind::{InvalidData, InvalidInput, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | InvalidInput | NotFound | UnexpectedEof)
        || error.raw_os_error() == Some(EIO)
}
