//! The storage engines that are compared, each with what the store would ask of it.

use std::path::Path;

use clap::ValueEnum;
use loggos_core::{Context, Durable, StateMachine};
use loggos_kv::{
    Disk, DiskStore,
    internal::{Command, Reply},
};
use redb::{Database, ReadableDatabase, ReadableTable, TableDefinition};

/// One group's share of the default cache.
const CACHE_BYTES: u64 = Disk::DEFAULT_CACHE / 12;
const PAIRS: TableDefinition<&[u8], &[u8]> = TableDefinition::new("pairs");

#[derive(Clone, Copy, ValueEnum)]
pub(super) enum Kind {
    /// The store as it ships.
    LsmTree,
    Redb,
    /// redb, told to save enough at each commit that it need not read all after a crash.
    RedbQuickRepair,
}

pub(super) enum Contender {
    LsmTree(Box<DiskStore>),
    Redb { database: Database, has_quick_repair: bool },
}

impl Contender {
    pub(super) fn open(kind: Kind, folder: &Path) -> anyhow::Result<Self> {
        Ok(match kind {
            Kind::LsmTree => Self::LsmTree(Disk::new(CACHE_BYTES).open(folder)?.into()),
            Kind::Redb | Kind::RedbQuickRepair => Self::Redb {
                database: Database::builder()
                    .set_cache_size(CACHE_BYTES as usize)
                    .create(folder.join("redb"))?,
                has_quick_repair: matches!(kind, Kind::RedbQuickRepair),
            },
        })
    }

    /// Looks each key up and sets it, and makes all that durable at once.
    pub(super) fn commit(&mut self, keys: impl Iterator<Item = u64>, value: &[u8]) -> anyhow::Result<()> {
        match self {
            Self::LsmTree(store) => {
                for key in keys.map(loadgen::key) {
                    store.apply(
                        &Context::default(),
                        &Command::Put { key: &key, value }.encode()?,
                        &mut Vec::new(),
                    );
                }
                store.commit(&[])?;
            }
            Self::Redb { database, has_quick_repair } => {
                let mut transaction = database.begin_write()?;
                transaction.set_quick_repair(*has_quick_repair);
                let mut pairs = transaction.open_table(PAIRS)?;
                for key in keys.map(loadgen::key) {
                    pairs.insert(&key[..], value)?;
                }
                drop(pairs);
                transaction.commit()?;
            }
        }
        Ok(())
    }

    pub(super) fn get(&self, key: u64) -> anyhow::Result<Option<Vec<u8>>> {
        let key = &loadgen::key(key)[..];
        match self {
            Self::LsmTree(store) => {
                let mut reply = Vec::new();
                store.query(&Command::Get { key }.encode()?, &mut reply);
                store.health()?;
                Ok(if let Some(Reply::Found(held)) = Reply::decode(&reply) {
                    Some(held.value.into())
                } else {
                    None
                })
            }
            Self::Redb { database, .. } => {
                Ok(database.begin_read()?.open_table(PAIRS)?.get(key)?.map(|value| value.value().into()))
            }
        }
    }
}
