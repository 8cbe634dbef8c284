//! Putting the pieces of a stream in order.
//!
//! quinn would do it, but closes a connection whose stream has more than 1,024 gaps. A window holds over ten
//! thousand packets, so one bad round trip can leave more.

use std::collections::BTreeMap;

/// What keeping a piece costs beyond its bytes, so that tiny ones cannot get round the limit.
const OVERHEAD: usize = 128;

#[derive(Default)]
pub(super) struct Resequencer {
    /// The offset of the first byte that has not arrived.
    next: u64,
    /// The pieces beyond it, by offset.
    early: BTreeMap<u64, Box<[u8]>>,
    buffered: usize,
}

impl Resequencer {
    /// The memory that early pieces take. Its owner must limit it.
    pub(super) fn buffered(&self) -> usize {
        self.buffered
    }

    /// Takes a piece that overlaps no other, and gives `emit` all that is now in order.
    pub(super) fn push<E>(
        &mut self,
        offset: u64,
        piece: &[u8],
        mut emit: impl FnMut(&[u8]) -> Result<(), E>,
    ) -> Result<(), E> {
        if offset != self.next {
            // A copy, since the piece would keep a whole run of datagrams alive.
            self.early.insert(offset, piece.into());
            self.buffered += piece.len() + OVERHEAD;
            return Ok(());
        }
        self.next += piece.len() as u64;
        emit(piece)?;
        while let Some(piece) = self.early.remove(&self.next) {
            self.next += piece.len() as u64;
            self.buffered -= piece.len() + OVERHEAD;
            emit(&piece)?;
        }
        Ok(())
    }
}
