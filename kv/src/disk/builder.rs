//! Filling a new tree with pairs that come in order, in bounded memory.

use std::io;

use lsm_tree::Slice;
use serde::{Deserialize, Serialize};

use super::{
    keys,
    tree::{Run, Tree},
};
use crate::image::expiry_of;

/// The entries of the queue of expiries come in any order. So many bytes of them are sorted at a time.
const SORTED_BYTES: usize = 8 << 20;

/// The pairs in one file. A lookup needs the filter and the index of a whole file, so those must stay small.
const RUN_BYTES: u64 = 8 << 20;

/// How much a table holds.
#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Totals {
    pub(super) pairs: u64,
    /// Of their keys and stored values.
    pub(super) bytes: u64,
}

pub(super) struct TreeBuilder<'a> {
    tree: &'a Tree,
    pairs: Option<Run<'a>>,
    totals: Totals,
    expiries: Vec<Slice>,
    expiry_bytes: usize,
}

impl<'a> TreeBuilder<'a> {
    pub(super) fn new(tree: &'a Tree) -> Self {
        Self { tree, pairs: None, totals: Totals::default(), expiries: Vec::new(), expiry_bytes: 0 }
    }

    /// Adds the next pair, and queues it if it expires.
    pub(super) fn push(&mut self, key: &[u8], value: Slice) -> io::Result<()> {
        if let Some(at) = expiry_of(&value)? {
            self.expiries.push(keys::of_expiry(at, key));
            self.expiry_bytes += 2 * size_of::<Slice>() + key.len();
        }
        if self.expiry_bytes >= SORTED_BYTES {
            self.write_expiries()?;
        }
        let before = self.totals.bytes;
        self.totals.pairs += 1;
        self.totals.bytes += (key.len() + value.len()) as u64;
        let run = match &mut self.pairs {
            Some(run) => run,
            none => none.insert(self.tree.begin_run()?),
        };
        run.push(keys::of_pair(key), Some(value))?;
        let is_full = self.totals.bytes / RUN_BYTES > before / RUN_BYTES;
        self.pairs.take_if(|_| is_full).map_or(Ok(()), Run::finish)
    }

    pub(super) fn finish(mut self) -> io::Result<Totals> {
        self.write_expiries()?;
        self.pairs.map_or(Ok(()), Run::finish)?;
        // While no commit overlaps them, the files reach the last level without being written again.
        self.tree.compact().map_err(io::Error::other)?;
        Ok(self.totals)
    }

    fn write_expiries(&mut self) -> io::Result<()> {
        if self.expiries.is_empty() {
            return Ok(());
        }
        self.expiries.sort_unstable();
        self.expiry_bytes = 0;
        let mut run = self.tree.begin_run()?;
        self.expiries.drain(..).try_for_each(|entry| run.push(entry, Some(Slice::empty())))?;
        run.finish()?;
        self.tree.make_room().map_err(io::Error::other)
    }
}
