//! The part of a group's state that holds a backup while it is being [restored](super::import).

use std::{
    collections::VecDeque,
    io::{self, Read},
};

use bytes::{Buf, Bytes};
use rkyv::{Archive, Deserialize, Serialize};

#[derive(Default)]
pub(super) struct Import {
    pub(super) head: ImportHead,
    pub(super) staged: Pieces,
}

#[derive(Clone, Copy, Default, Archive, Serialize, Deserialize)]
pub(super) struct ImportHead {
    /// The snapshots that are being staged, and that was last loaded. 0 is none.
    staging: u128,
    pub(super) loaded: u128,
    /// The bytes that are staged.
    pub(super) length: u64,
}

/// Bytes that are read in one go, and cloned at little cost.
#[derive(Clone, Default)]
pub(super) struct Pieces(pub(super) VecDeque<Bytes>);

impl Read for Pieces {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.0.pop_front_if(|piece| piece.is_empty()).is_some() {}
        self.0.front_mut().map_or(Ok(0), |piece| piece.reader().read(buffer))
    }
}

impl Import {
    pub(super) fn size(&self) -> usize {
        self.head.length as usize
    }

    /// Drops what is staged.
    pub(super) fn abandon(&mut self) {
        if self.head.staging != 0 {
            (self.head.staging, self.head.length, self.staged) = Default::default();
        }
    }

    pub(super) fn staged_of(&self, id: u128) -> u64 {
        if self.head.staging == id { self.head.length } else { 0 }
    }

    pub(super) fn stage(&mut self, id: u128, offset: u64, bytes: Vec<u8>) {
        if offset == self.staged_of(id) && !bytes.is_empty() {
            if offset == 0 {
                self.abandon();
            }
            (self.head.staging, self.head.length) = (id, offset + bytes.len() as u64);
            self.staged.0.push_back(bytes.into());
        }
    }
}
