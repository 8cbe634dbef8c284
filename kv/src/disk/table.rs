//! The table on disk.

use std::{
    borrow::Cow,
    cell::RefCell,
    io::{self, Read},
    path::Path,
    sync::Arc,
};

use loggos_core::Stamp;
use lsm_tree::Slice;

use super::{
    budget::{Account, Budget},
    builder::{Totals, TreeBuilder},
    compactor::Compactor,
    expiries::QueueHead,
    folder::Folder,
    health::Health,
    keys,
    tree::Tree,
    view::{self, Changes, FrozenView},
};
use crate::{
    image::{ImageReader, invalid},
    key::Divide,
    table::{PAIR_OVERHEAD, Row, Table},
};

/// What a change takes in memory beyond its bytes.
const CHANGE_OVERHEAD: usize = 128;

pub(crate) struct DiskTable {
    folder: Arc<Folder>,
    compactor: Arc<Compactor>,
    health: Health,
    /// What it held at its last commit, or when it was last replaced. There is none while that is nothing.
    tree: Option<Arc<Tree>>,
    /// The tree that the folder's head names.
    committed: Option<Arc<Tree>>,
    changes: Arc<Changes>,
    account: Account,
    totals: Totals,
    queue: QueueHead,
    /// The last lookup in the tree. A command that reads its key and then sets it needs it twice.
    last_found: RefCell<Option<(Slice, Option<Slice>)>>,
}

impl DiskTable {
    /// The table as of the last commit in a folder, with that commit's note, if there was one.
    pub(super) fn open(
        path: &Path,
        budget: Arc<Budget>,
        compactor: Arc<Compactor>,
    ) -> io::Result<(Self, Option<Vec<u8>>)> {
        let health = Health::default();
        let (folder, tree) = Folder::open(path, budget, &health)?;
        let mut table = Self::empty(folder.into(), compactor, health);
        table.committed = tree.clone();
        let (totals, note) = table.last_commit()?.unzip();
        table.replace(tree, totals.unwrap_or_default());
        table.health.check().map(|()| (table, note))
    }

    fn empty(folder: Arc<Folder>, compactor: Arc<Compactor>, health: Health) -> Self {
        let account = Account::new(folder.budget().clone());
        let (tree, committed, changes, totals, queue, last_found) = Default::default();
        Self { folder, compactor, health, tree, committed, changes, account, totals, queue, last_found }
    }

    pub(super) fn health(&self) -> io::Result<()> {
        self.health.check()
    }

    pub(super) fn wants_commit(&self) -> bool {
        self.account.is_overdrawn()
    }

    /// The `note` of the last commit, if there was one.
    pub(super) fn last_note(&self) -> io::Result<Option<Vec<u8>>> {
        Ok(self.last_commit()?.map(|(_, note)| note))
    }

    /// Makes it durable as it is now, all at once, and together with a `note`.
    pub(super) fn commit(&mut self, note: &[u8]) -> io::Result<()> {
        self.health.check()?;
        let tree = self.tree.clone().map_or_else(|| self.folder.create_tree(&self.health), Ok)?;
        tree.make_room()?;
        let record = postcard::to_extend(&self.totals, Vec::new()).expect("this type always encodes");
        let mut run = tree.begin_run()?;
        self.changes.iter().try_for_each(|(key, value)| run.push(key.clone(), value.clone()))?;
        run.push(keys::COMMIT.into(), Some(keys::joined([&record, note])))?;
        run.finish()?;
        if !self.committed.as_ref().is_some_and(|committed| Arc::ptr_eq(committed, &tree)) {
            self.folder.adopt(&tree)?;
            if let Some(old) = self.committed.replace(tree.clone()) {
                old.set_kept(false);
                old.close();
            }
        }
        self.forget_changes();
        let tree = self.tree.insert(tree);
        if tree.wants_compaction() { self.compactor.request(tree) } else { Ok(()) }
    }

    fn last_commit(&self) -> io::Result<Option<(Totals, Vec<u8>)>> {
        let Some(tree) = &self.committed else { return Ok(None) };
        let record = tree.get(keys::COMMIT).unwrap_or_else(Slice::empty);
        self.health.check()?;
        let (totals, note) =
            postcard::take_from_bytes(&record).map_err(|_| invalid("its last commit is missing"))?;
        Ok(Some((totals, note.into())))
    }

    /// Has it hold just what `tree` does.
    fn replace(&mut self, tree: Option<Arc<Tree>>, totals: Totals) {
        (self.tree, self.totals) = (tree, totals);
        self.forget_changes();
        self.queue = QueueHead::of(self.entries(keys::of_expiry(Stamp(0), &[])).map(|(entry, _)| entry));
    }

    fn forget_changes(&mut self) {
        (self.changes, self.last_found) = Default::default();
        self.account.clear();
    }

    fn entries(&self, start: Slice) -> impl Iterator<Item = (Slice, Slice)> + use<> {
        view::entries(self.changes.clone(), self.tree.as_deref().map(|tree| (tree, None)), start)
    }

    fn find(&self, key: &Slice) -> Option<Slice> {
        self.changes.get(key).cloned().unwrap_or_else(|| self.find_stored(key))
    }

    fn find_stored(&self, key: &Slice) -> Option<Slice> {
        match &mut *self.last_found.borrow_mut() {
            Some((last, value)) if last == key => value.clone(),
            last => last.insert((key.clone(), self.tree.as_ref()?.get(key))).1.clone(),
        }
    }

    /// Returns the change that this one takes the place of.
    fn change(&mut self, key: Slice, value: Option<Slice>) -> Option<Option<Slice>> {
        let fixed = CHANGE_OVERHEAD + key.len();
        let cost = |value: &Option<Slice>| (fixed + value.as_ref().map_or(0, |value| value.len())) as u64;
        let added = cost(&value);
        let old = Arc::make_mut(&mut self.changes).insert(key, value);
        self.account.change(added, old.as_ref().map_or(0, cost));
        old
    }

    /// Writes the pairs that stay into one new tree, and those that move into another, which is `child`'s.
    fn divide(&mut self, divide: Divide, child: &mut Self) -> io::Result<()> {
        let trees = [self.folder.create_tree(&self.health)?, self.folder.create_tree(&child.health)?];
        let mut halves = trees.each_ref().map(|tree| TreeBuilder::new(tree));
        for (key, value) in self.entries(keys::of_pair(&[])) {
            halves[usize::from(divide.moves(&key[1..]))].push(&key[1..], value)?;
        }
        let [kept, moved] = halves.map(TreeBuilder::finish);
        let [own, childs] = trees.map(Some);
        self.replace(own, kept?);
        child.replace(childs, moved?);
        Ok(())
    }
}

impl Table for DiskTable {
    type Frozen = FrozenView;

    fn count(&self) -> u64 {
        self.totals.pairs
    }

    fn size(&self) -> u64 {
        self.totals.bytes + self.totals.pairs * PAIR_OVERHEAD
    }

    fn get(&self, key: &[u8]) -> Option<Cow<'_, [u8]>> {
        self.find(&keys::of_pair(key)).map(|value| value.to_vec().into())
    }

    fn rows_from(&self, key: &[u8]) -> impl Iterator<Item = Row<'_>> {
        self.entries(keys::of_pair(key)).map(view::row)
    }

    fn set(&mut self, key: &[u8], value: Option<[&[u8]; 2]>) {
        let (entry, value) = (keys::of_pair(key), value.map(keys::joined));
        let bytes = |value: &Slice| (key.len() + value.len()) as u64;
        self.totals.pairs += u64::from(value.is_some());
        self.totals.bytes += value.as_ref().map_or(0, bytes);
        if let Some(old) = self.change(entry.clone(), value).unwrap_or_else(|| self.find_stored(&entry)) {
            self.totals.pairs -= 1;
            self.totals.bytes -= bytes(&old);
        }
    }

    fn set_expiry(&mut self, at: Stamp, key: &[u8], is_queued: bool) {
        let entry = keys::of_expiry(at, key);
        self.change(entry.clone(), is_queued.then(Slice::empty));
        if is_queued {
            return self.queue.insert(entry);
        }
        self.queue.remove(&entry);
        if let Some(rest) = self.queue.must_fetch_from() {
            self.queue = QueueHead::of(self.entries(rest.clone()).map(|(entry, _)| entry));
        }
    }

    fn has_expiry(&self, at: Stamp, key: &[u8]) -> bool {
        self.find(&keys::of_expiry(at, key)).is_some()
    }

    fn next_expiry(&self) -> Option<Stamp> {
        self.queue.first().map(|entry| keys::expiry(entry).0)
    }

    fn pop_expiry(&mut self) -> Option<Box<[u8]>> {
        let entry = self.queue.first()?.clone();
        let (at, key) = keys::expiry(&entry);
        self.set_expiry(at, key, false);
        Some(key.into())
    }

    fn expiries_from(&self, at: Stamp) -> impl Iterator<Item = (Stamp, Cow<'_, [u8]>)> {
        self.entries(keys::of_expiry(at, &[])).map(|(entry, _)| {
            let (at, key) = keys::expiry(&entry);
            (at, key.to_vec().into())
        })
    }

    fn clear(&mut self) {
        self.replace(None, Totals::default());
    }

    fn split_off(&mut self, divide: Divide) -> Self {
        let mut child = Self::empty(self.folder.clone(), self.compactor.clone(), Health::default());
        let divided = self.divide(divide, &mut child);
        self.health.watch(divided);
        child
    }

    fn freeze(&mut self) -> FrozenView {
        FrozenView::new(
            self.changes.clone(),
            self.tree.as_ref().map(Tree::pin),
            self.count(),
            self.health.clone(),
        )
    }

    fn restore(&mut self, image: &mut dyn Read) -> io::Result<()> {
        // Whatever has befallen the old files is of no account any more.
        let (mut image, health) = (ImageReader::new(image)?, Health::default());
        let tree = self.folder.create_tree(&health)?;
        let mut builder = TreeBuilder::new(&tree);
        while let Some((bytes, key_length)) = image.next()? {
            let (key, value) = bytes.split_at(key_length.into());
            builder.push(key, value.into())?;
        }
        let totals = builder.finish()?;
        self.health = health;
        self.replace(Some(tree), totals);
        Ok(())
    }
}

impl Drop for DiskTable {
    fn drop(&mut self) {
        self.tree.iter().chain(&self.committed).for_each(|tree| tree.close());
    }
}
