//! A group's frozen pairs, for as long as a backup reads them.
//!
//! A view is no part of the replicated state. Every replica makes one, so that a backup outlives a leader, but
//! snapshots leave it out, and no reply to a command depends on it.

use std::thread;

use bytes::Bytes;
use loggos_core::Stamp;
use serde::{Deserialize, Serialize};

use crate::{
    Reply, Version,
    pairs::{self, Pairs},
    table::Frozen,
    transaction::{Id, Party, Response},
};

/// How long a view outlasts the last word of its backup, in microseconds by the log's time.
pub(super) const LIFETIME: u64 = 60_000_000;
/// Soft: the bytes in one page.
const PAGE_BYTES: usize = 256 << 10;
/// Above this many pairs, a view is freed on a thread of its own. After a flush it may be their last holder.
const MANY: u64 = 1024;

/// What only an admin may ask of a group. Logs hold this type, so it can only gain variants, at its end.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[expect(missing_docs, reason = "the variant's comment explains its fields")]
pub enum Duty {
    /// Makes a view in the place of any other, if this transaction holds the whole group.
    Freeze(Id),
    /// Shows that the backup lives.
    Keep(Id),
    /// Drops the view.
    Thaw(Id),
    /// Asks for up to `count` of the view's pairs, from the first or `after` a key.
    Page { id: Id, after: Option<Bytes>, count: u32 },
    /// Has all later versions be above this one.
    Outrank(Version),
}

/// At most one.
#[derive(Default)]
pub(crate) struct Views(Option<View>);

struct View {
    id: Id,
    table: Frozen,
    pairs: u64,
    until: Stamp,
}

impl Views {
    pub(crate) fn apply(&mut self, duty: &Duty, pairs: &mut Pairs, party: &Party, time: Stamp) -> Response {
        let until = Stamp(time.0.saturating_add(LIFETIME));
        match *duty {
            Duty::Freeze(id) if party.holds_all_for(id) => {
                self.drop_if(|_| true);
                self.0 = Some(View { id, table: pairs.freeze().1, pairs: pairs.count(), until });
            }
            Duty::Keep(id) => {
                self.0.iter_mut().filter(|view| view.id == id).for_each(|view| view.until = until)
            }
            Duty::Thaw(id) => self.drop_if(|view| view.id == id),
            Duty::Outrank(version) => _ = pairs.advance(Stamp(version.0)),
            Duty::Freeze(_) | Duty::Page { .. } => return Response::Missing,
        }
        Response::Ready
    }

    pub(crate) fn query(&self, duty: &Duty, reply: &mut Vec<u8>) {
        match (duty, &self.0) {
            (Duty::Page { id, after, count }, Some(view)) if view.id == *id => {
                let (after, rest) = (after.as_deref(), view.table.from(after.as_deref().unwrap_or_default()));
                let rest = rest.skip_while(|(key, _)| after == Some(key));
                Reply::page(rest.map(|(key, held)| (key, pairs::record(held))), *count, PAGE_BYTES)
                    .encode(reply);
            }
            _ => Response::Missing.encode(reply),
        }
    }

    /// Drops the view of a backup that has died. Until there are writes, that costs nothing.
    pub(crate) fn expire(&mut self, time: Stamp) {
        self.drop_if(|view| view.until < time);
    }

    fn drop_if(&mut self, is_done: impl FnOnce(&mut View) -> bool) {
        if let Some(view) = self.0.take_if(is_done).filter(|view| view.pairs > MANY) {
            drop(thread::Builder::new().name("thaw".into()).spawn(move || drop(view)));
        }
    }
}
