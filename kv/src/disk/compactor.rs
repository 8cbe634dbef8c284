//! The thread that merges the files of all of a node's trees, one tree at a time.

use std::{
    collections::VecDeque,
    io,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak},
    thread,
};

use super::tree::Tree;

/// Its thread ends when it is dropped.
pub(super) struct Compactor(Arc<Shared>);

#[derive(Default)]
struct Shared {
    queue: Mutex<Queue>,
    changed: Condvar,
}

#[derive(Default)]
struct Queue {
    /// Each is here once at most.
    trees: VecDeque<Weak<Tree>>,
    has_thread: bool,
    is_stopped: bool,
}

impl Compactor {
    pub(super) fn new() -> Self {
        Self(Arc::default())
    }

    /// Has it look at a tree that has grown.
    pub(super) fn request(&self, tree: &Arc<Tree>) -> io::Result<()> {
        let (mut queue, tree) = (self.0.lock(), Arc::downgrade(tree));
        if !queue.has_thread {
            let shared = self.0.clone();
            thread::Builder::new().name("compaction".into()).spawn(move || shared.work())?;
            queue.has_thread = true;
        }
        if !queue.trees.iter().any(|other| other.ptr_eq(&tree)) {
            queue.trees.push_back(tree);
            self.0.changed.notify_one();
        }
        Ok(())
    }
}

impl Drop for Compactor {
    fn drop(&mut self) {
        self.0.lock().is_stopped = true;
        self.0.changed.notify_one();
    }
}

impl Shared {
    fn lock(&self) -> MutexGuard<'_, Queue> {
        self.queue.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn work(&self) {
        while let Some(tree) = self.next() {
            // A tree reports damage itself. Anything else, such as a full disk, is tried again after its next commit.
            let _ = tree.upgrade().map(|tree| tree.compact());
        }
    }

    fn next(&self) -> Option<Weak<Tree>> {
        let queue = self.changed.wait_while(self.lock(), |queue| queue.trees.is_empty() && !queue.is_stopped);
        queue.unwrap_or_else(PoisonError::into_inner).trees.pop_front()
    }
}
