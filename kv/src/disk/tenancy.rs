//! Keeps a process from opening a tree that it still has open.
//!
//! A tree can outlive its table, in the compactor or in a snapshot, and removes its obsolete files only when it is
//! dropped. A second one over the same files would meet them half removed, or give their names to new files.

use std::{
    collections::BTreeSet,
    io,
    path::{Path, PathBuf},
    sync::{Condvar, Mutex, PoisonError},
    time::Duration,
};

/// Far longer than it takes the compactor to let go of a tree that has been closed.
const PATIENCE: Duration = Duration::from_secs(30);

static TAKEN: Mutex<BTreeSet<PathBuf>> = Mutex::new(BTreeSet::new());
static VACATED: Condvar = Condvar::new();

/// The sole use of a tree's directory.
pub(super) struct Tenancy(PathBuf);

impl Tenancy {
    /// Waits until the last one for `path` has ended.
    pub(super) fn begin(path: PathBuf) -> io::Result<Self> {
        let taken = TAKEN.lock().unwrap_or_else(PoisonError::into_inner);
        let waited = VACATED.wait_timeout_while(taken, PATIENCE, |taken| taken.contains(&path));
        let (mut taken, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if !taken.insert(path.clone()) {
            let text =
                format!("{} is still in use by another store, or by a snapshot of one", path.display());
            return Err(io::Error::new(io::ErrorKind::ResourceBusy, text));
        }
        Ok(Self(path))
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }
}

impl Drop for Tenancy {
    fn drop(&mut self) {
        TAKEN.lock().unwrap_or_else(PoisonError::into_inner).remove(&self.0);
        VACATED.notify_all();
    }
}

#[cfg(test)]
mod tests {
    use std::{
        sync::atomic::{AtomicBool, Ordering::SeqCst},
        thread,
    };

    use super::*;

    #[test]
    fn a_second_one_begins_only_once_the_first_has_ended() {
        let (first, has_ended) = (Tenancy::begin("one".into()).unwrap(), AtomicBool::new(false));
        Tenancy::begin("another".into()).unwrap();
        thread::scope(|scope| {
            let second = scope.spawn(|| Tenancy::begin("one".into()).map(|_| has_ended.load(SeqCst)));
            thread::sleep(Duration::from_millis(20));
            has_ended.store(true, SeqCst);
            drop(first);
            assert!(second.join().unwrap().unwrap());
        });
    }
}
