//! One LSM tree. It is only ever given whole sorted files, so it needs no memtable and no journal.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{
        Arc, Mutex, MutexGuard, PoisonError,
        atomic::{AtomicBool, Ordering::SeqCst},
    },
};

use lsm_tree::{
    AbstractTree, AnyIngestion, AnyTree, Config, Guard, SeqNo, SequenceNumberCounter, Slice,
    compaction::Leveled,
    config::{BlockSizePolicy, PinningPolicy},
};

use super::{
    budget::Budget,
    checks::check_files,
    health::{Health, of_read, of_write},
    tenancy::Tenancy,
};

/// A block ends with the pair that takes it past this. Most then fit in 4 KiB, beyond which allocators round far up.
const BLOCK_BYTES: u32 = 3600;
/// The commits that gather before they are merged into the older files.
const RUNS: usize = 6;
/// At so many, a commit does that itself, and so holds its group's writes back.
const MOST_RUNS: usize = 16;
/// How much larger each level is than the one above.
const LEVEL_RATIO: f32 = 6.0;
/// A tree is cut into about so many files, within these sizes. A start reads the end of each.
const FILES: u64 = 48;
const FILE_BYTES: [u64; 2] = [2 << 20, 64 << 20];

pub(super) struct Tree {
    lsm: AnyTree,
    /// After `lsm`, so that it ends once that has removed its obsolete files.
    tenancy: Tenancy,
    health: Health,
    /// The number under which its files, as they are now, can be read later.
    visible: SequenceNumberCounter,
    /// Those that are in use.
    pins: Mutex<Vec<SeqNo>>,
    /// Held during a merge.
    merging: Mutex<()>,
    /// Held while waiting for `merging`, so that a long series of merges lets another thread in between.
    turnstile: Mutex<()>,
    is_closed: AtomicBool,
    /// Whether its files outlive it.
    is_kept: AtomicBool,
}

/// A tree as it was at some moment.
pub(super) struct Pin {
    tree: Arc<Tree>,
    number: SeqNo,
}

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Tree {
    /// An empty one, which is removed when it is dropped.
    pub(super) fn create(path: PathBuf, budget: &Budget, health: Health) -> io::Result<Arc<Self>> {
        Self::new(Tenancy::begin(path)?, budget, health, false).map_err(of_write)
    }

    /// One that a commit has named.
    pub(super) fn open(path: PathBuf, budget: &Budget, health: Health) -> io::Result<Arc<Self>> {
        let tenancy = Tenancy::begin(path)?;
        check_files(tenancy.path())?;
        Self::new(tenancy, budget, health, true).map_err(of_read)
    }

    fn new(tenancy: Tenancy, budget: &Budget, health: Health, is_kept: bool) -> lsm_tree::Result<Arc<Self>> {
        let (next, visible) = <(SequenceNumberCounter, SequenceNumberCounter)>::default();
        // Filters and indexes lie in the cache, so that memory does not grow with the data. Cutting them into small
        // blocks slows each lookup, and pays only for the files of a very large tree.
        let is_partitioned = || PinningPolicy::new([false, false, false, false, true]);
        let lsm = Config::new(tenancy.path(), next.clone(), visible.clone())
            .use_cache(budget.blocks.clone())
            .use_descriptor_table(Some(budget.files.clone()))
            .data_block_size_policy(BlockSizePolicy::all(BLOCK_BYTES))
            .filter_block_partitioning_policy(is_partitioned())
            .index_block_partitioning_policy(is_partitioned())
            .filter_block_pinning_policy(PinningPolicy::all(false))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .open()?;
        let first = lsm.get_highest_persisted_seqno().unwrap_or(0) + 1;
        next.set(first);
        visible.set(first);
        let (pins, merging, turnstile, is_closed) = Default::default();
        Ok(Arc::new(Self {
            lsm,
            tenancy,
            health,
            visible,
            pins,
            merging,
            turnstile,
            is_closed,
            is_kept: is_kept.into(),
        }))
    }

    pub(super) fn path(&self) -> &Path {
        self.tenancy.path()
    }

    pub(super) fn set_kept(&self, is_kept: bool) {
        self.is_kept.store(is_kept, SeqCst);
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Slice> {
        self.health.watch(self.lsm.get(key, SeqNo::MAX).map_err(of_read))?
    }

    /// Its entries from `key` on, as they are now or were at a `pin`. They end at the first failure.
    pub(super) fn range(
        &self,
        key: &[u8],
        pin: Option<&Pin>,
    ) -> impl Iterator<Item = (Slice, Slice)> + Send + use<> {
        let (all, health) =
            (self.lsm.range(key.., pin.map_or(SeqNo::MAX, |pin| pin.number), None), self.health.clone());
        all.map_while(move |entry| health.watch(entry.into_inner().map_err(of_read))).fuse()
    }

    /// Keeps its files as they are now.
    pub(super) fn pin(self: &Arc<Self>) -> Pin {
        let mut pins = lock(&self.pins);
        let number = self.visible.get();
        pins.push(number);
        Pin { tree: self.clone(), number }
    }

    /// Begins a sorted run of entries, which become part of it all at once.
    pub(super) fn begin_run(&self) -> io::Result<Run<'_>> {
        Ok(Run(self.lsm.ingestion().map_err(of_write)?))
    }

    pub(super) fn wants_compaction(&self) -> bool {
        self.lsm.l0_run_count() >= RUNS
    }

    /// Merges files here and now, for as long as runs have come far quicker than they were merged.
    pub(super) fn make_room(&self) -> io::Result<()> {
        while self.lsm.l0_run_count() >= MOST_RUNS && self.merge_once()? {}
        Ok(())
    }

    /// Merges files until each level is within its size.
    pub(super) fn compact(&self) -> io::Result<()> {
        while self.merge_once()? {}
        Ok(())
    }

    /// Merges some files of the fullest level into the next. Says whether there may be more to do.
    fn merge_once(&self) -> io::Result<bool> {
        let _alone = {
            let _next = lock(&self.turnstile);
            lock(&self.merging)
        };
        if self.is_closed.load(SeqCst) {
            return Ok(false);
        }
        // The threshold is also the size of the first level, in files. All of that is written again to merge a few runs.
        let strategy = Leveled::default()
            .with_l0_threshold(1)
            .with_level_ratio_policy(vec![LEVEL_RATIO])
            .with_table_target_size((self.lsm.disk_space() / FILES).clamp(FILE_BYTES[0], FILE_BYTES[1]));
        let (before, oldest) = {
            let (pins, visible) = (lock(&self.pins), self.visible.get());
            (visible, pins.iter().copied().fold(visible, SeqNo::min))
        };
        match self.lsm.compact(Arc::new(strategy), oldest).map_err(of_read) {
            Err(error) if error.kind() == io::ErrorKind::InvalidData => {
                self.health.watch::<()>(Err(error));
                self.health.check().map(|()| false)
            }
            merged => merged.map(|()| self.visible.get() > before),
        }
    }

    /// Ends all changes to its files, so that they may be opened again.
    pub(super) fn close(&self) {
        self.is_closed.store(true, SeqCst);
        drop(lock(&self.merging));
    }
}

impl Drop for Tree {
    /// What cannot be removed now is removed when the folder is next opened.
    fn drop(&mut self) {
        if !*self.is_kept.get_mut() {
            // Only so does it close its files, which would otherwise go on taking up the disk.
            let _ = self.lsm.drop_range::<&[u8], _>(..);
            let _ = fs::remove_dir_all(self.tenancy.path());
        }
    }
}

impl Pin {
    pub(super) fn tree(&self) -> &Tree {
        &self.tree
    }
}

impl Drop for Pin {
    fn drop(&mut self) {
        let mut pins = lock(&self.tree.pins);
        let index = pins.iter().position(|&number| number == self.number).expect("it was listed");
        pins.swap_remove(index);
    }
}

/// Entries on their way into a tree. Their keys must rise.
pub(super) struct Run<'a>(AnyIngestion<'a>);

impl Run<'_> {
    /// Sets a key, or removes it.
    pub(super) fn push(&mut self, key: Slice, value: Option<Slice>) -> io::Result<()> {
        match value {
            Some(value) => self.0.write(key, value),
            None => self.0.write_tombstone(key),
        }
        .map_err(of_write)
    }

    /// Makes them durable and visible. After a crash, the tree has all or none.
    pub(super) fn finish(self) -> io::Result<()> {
        self.0.finish().map_err(of_write)
    }
}
