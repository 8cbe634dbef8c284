//! Opening a store on disk, and committing it.

use std::{io, path::Path, sync::Arc};

use loggos_core::{Durable, StateMachine};

use super::{budget::Budget, compactor::Compactor, table::DiskTable};
use crate::{
    image::invalid,
    machine::{Machine, decode_head},
    methods::common_methods,
    pairs::Pairs,
    table::Table,
    transaction::Participant,
};

/// What all the [`DiskStore`]s of one node share: a cache, and a thread that tidies their files.
///
/// ```no_run
/// # fn demo(folder: &std::path::Path) -> std::io::Result<()> {
/// let disk = loggos_kv::Disk::new(256 << 20);
/// // For a node: `builder.start_durable(move |_, folder| disk.open(folder))`.
/// let store = disk.open(folder)?;
/// # Ok(()) }
/// ```
#[derive(Clone)]
pub struct Disk {
    budget: Arc<Budget>,
    compactor: Arc<Compactor>,
}

impl Disk {
    /// A cache that suits most nodes.
    pub const DEFAULT_CACHE: u64 = 256 << 20;
    /// The smallest cache.
    pub const LEAST_CACHE: u64 = 1 << 20;

    /// With a cache of so many bytes, or of [`LEAST_CACHE`](Self::LEAST_CACHE) if that is more. Three quarters are
    /// for blocks that have been read, and one for changes that wait to be written.
    pub fn new(cache_bytes: u64) -> Self {
        Self { budget: Budget::new(cache_bytes.max(Self::LEAST_CACHE)), compactor: Compactor::new().into() }
    }

    /// The store in a group's folder, as of its last commit. An error of kind
    /// [`InvalidData`](io::ErrorKind::InvalidData) says that its files are damaged. Drop any earlier store in that
    /// folder first, and its snapshots.
    pub fn open(&self, folder: &Path) -> io::Result<DiskStore> {
        let (table, note) = DiskTable::open(folder, self.budget.clone(), self.compactor.clone())?;
        let note = note.as_deref().map(decode_note).transpose()?;
        let (past, image, cursors) =
            note.map(|(_, head, _)| decode_head(head)).transpose()?.unwrap_or_default();
        let mut pairs = Pairs::resume(table, past, note.map_or(0, |(expiry_bytes, ..)| expiry_bytes));
        let participant = Participant::restore(&mut pairs, image);
        let store = DiskStore(Machine::new(pairs, participant, cursors));
        store.health().map(|()| store)
    }
}

/// The keys of one group, on disk. It answers every call as a [`Store`](crate::Store) does, and the nodes of one
/// cluster may run either. [`Disk::open`] makes one. It needs this crate's `disk` feature.
pub struct DiskStore(Machine<DiskTable>);

/// What a commit stores beside the table, in postcard: the cost of the keys that expire, the machine's head, and the
/// engine's checkpoint.
type Note<'a> = (u64, &'a [u8], &'a [u8]);

fn decode_note(bytes: &[u8]) -> io::Result<Note<'_>> {
    postcard::from_bytes(bytes).map_err(|_| invalid("its last commit is malformed"))
}

impl StateMachine for DiskStore {
    common_methods!();
}

impl Durable for DiskStore {
    fn commit(&mut self, checkpoint: &[u8]) -> io::Result<()> {
        let (head, pairs) = (self.0.head(), &mut self.0.pairs);
        let note: Note<'_> = (pairs.size() - pairs.table().size(), &head, checkpoint);
        pairs.table_mut().commit(&postcard::to_allocvec(&note).expect("these types always encode"))
    }

    fn checkpoint(&self) -> io::Result<Option<Vec<u8>>> {
        let note = self.0.pairs.table().last_note()?;
        note.map(|note| decode_note(&note).map(|(.., checkpoint)| checkpoint.into())).transpose()
    }

    fn wants_commit(&self) -> bool {
        self.0.pairs.table().wants_commit()
    }

    fn health(&self) -> io::Result<()> {
        self.0.pairs.table().health()
    }

    fn can_split() -> bool {
        true
    }
}
