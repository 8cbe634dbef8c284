//! A group's frozen pairs, for as long as a backup reads them.
//!
//! A view is no part of the replicated state. Every replica makes one, so that a backup outlives a leader,
//! but snapshots leave it out, and no reply to a command depends on it.

use loggos_core::Stamp;

use crate::{
    pairs::Pairs,
    reply::Page,
    table::{Frozen, Table, free},
    transaction::{BackupOp, Id, Participant, TxnResponse},
    value::Held,
};

/// How long a view outlasts the last word of its backup, in microseconds by the log's time.
pub(super) const LIFETIME: u64 = 60_000_000;
/// Soft: the bytes in one page.
const PAGE_BYTES: usize = 256 << 10;

/// At most one.
pub(crate) struct Views<T: Table>(Option<View<T>>);

struct View<T: Table> {
    id: Id,
    table: T::Frozen,
    pairs: u64,
    until: Stamp,
}

impl<T: Table> Views<T> {
    pub(crate) fn new() -> Self {
        Self(None)
    }

    pub(crate) fn apply(
        &mut self,
        op: &BackupOp,
        pairs: &mut Pairs<T>,
        participant: &Participant,
        time: Stamp,
    ) -> TxnResponse {
        let until = Stamp(time.0.saturating_add(LIFETIME));
        match *op {
            BackupOp::Freeze(id) if participant.holds_all_for(id) => {
                self.drop_if(|_| true);
                self.0 = Some(View { id, table: pairs.freeze(), pairs: pairs.count(), until });
            }
            BackupOp::KeepAlive(id) => {
                if let Some(view) = &mut self.0
                    && view.id == id
                {
                    view.until = until;
                }
            }
            BackupOp::Release(id) => self.drop_if(|view| view.id == id),
            BackupOp::RaiseVersion(version) => _ = pairs.advance(Stamp(version.0)),
            BackupOp::Freeze(_) | BackupOp::Page { .. } => return TxnResponse::Missing,
        }
        TxnResponse::Ready
    }

    pub(crate) fn query(&self, op: &BackupOp, reply: &mut Vec<u8>) {
        match (op, &self.0) {
            (BackupOp::Page { id, after, count }, Some(view)) if view.id == *id => {
                let (after, rest) =
                    (after.as_deref(), view.table.rows_from(after.as_deref().unwrap_or_default()));
                let rest = rest.skip_while(|(key, _)| after == Some(key));
                Page::of(rest.map(|(key, held)| (key, Held::of(held))), *count, PAGE_BYTES)
                    .reply()
                    .encode(reply);
            }
            _ => TxnResponse::Missing.encode(reply),
        }
    }

    /// Drops the view of a backup that has died. Until there are writes, that costs nothing.
    pub(crate) fn expire(&mut self, time: Stamp) {
        self.drop_if(|view| view.until < time);
    }

    fn drop_if(&mut self, is_done: impl FnOnce(&mut View<T>) -> bool) {
        // After a flush it may be the last holder of its pairs.
        if let Some(view) = self.0.take_if(is_done) {
            free(view.pairs, view);
        }
    }
}
