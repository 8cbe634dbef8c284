//! The latest events, which a node reads once for all its watches.
//!
//! No watch has a queue. Each has only its next revision, and takes events when its client has room for them: from here if
//! it is up to date, and otherwise from the store's history. So a slow one costs no memory, and since any replica has the
//! same history, a change of leader is of no concern.

use std::{collections::VecDeque, time::Duration};

use bytes::Bytes;
use prost::Message;
use tokio::{
    sync::{Notify, watch},
    time::{Instant, timeout_at},
};
use tonic::Status;

use super::group::{Consistency, Group};
use crate::{
    Changes,
    proto::{Event, RangeRequest},
    store::{
        PAGE_BYTES, Span,
        wire::{Cut, Events, EventsQuery, Page, Query},
    },
};

/// The events that are kept.
const TAIL_BYTES: usize = 16 << 20;
/// How often it asks the leader, which shows whether there is one. A node that holds no replica hears of events only so.
const PROBE_EVERY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct Tail {
    recent: watch::Sender<Recent>,
    /// Has it ask the leader at once.
    prod: Notify,
}

#[derive(Default)]
pub(super) struct Recent {
    /// All of the revisions from `first` to `last`, each with its size.
    events: VecDeque<(Event, usize)>,
    bytes: usize,
    first: i64,
    pub(super) last: i64,
    pub(super) lacks_leader: bool,
}

/// The events of some whole revisions.
pub(super) struct Batch {
    pub(super) events: Vec<Event>,
    /// The revision after those.
    pub(super) next: i64,
    /// The store's last.
    pub(super) revision: i64,
}

pub(super) fn revision_of(event: &Event) -> i64 {
    event.kv.as_ref().map_or(0, |kv| kv.mod_revision)
}

impl Tail {
    /// It reads events only while somebody has one of these.
    pub(super) fn subscribe(&self) -> watch::Receiver<Recent> {
        self.recent.subscribe()
    }

    /// Has it catch up soon with all that has been acknowledged.
    pub(super) fn prod(&self) {
        self.prod.notify_one();
    }

    /// Runs for ever.
    pub(super) async fn follow(&self, group: &Group, changes: Changes) {
        let mut next_probe = Instant::now();
        loop {
            if self.recent.receiver_count() == 0 {
                self.recent.send_replace(Recent::default());
                self.prod.notified().await;
                next_probe = Instant::now();
            }
            let has_changed = async {
                tokio::select! { biased; () = self.prod.notified() => false, () = changes.wait() => true }
            };
            let is_local =
                Instant::now() < next_probe && timeout_at(next_probe, has_changed).await == Ok(true);
            let read = self
                .catch_up(group, if is_local { Consistency::Serializable } else { Consistency::Linearizable })
                .await;
            if !is_local {
                next_probe = Instant::now() + PROBE_EVERY;
                let lacks_leader = read.is_err_and(|error| error.code() == tonic::Code::Unavailable);
                self.recent.send_if_modified(|it| {
                    std::mem::replace(&mut it.lacks_leader, lacks_leader) != lacks_leader
                });
            }
        }
    }

    async fn catch_up(&self, group: &Group, consistency: Consistency) -> Result<(), Status> {
        let mut target = None;
        loop {
            let last = self.recent.borrow().last;
            let read = match last {
                0 => None,
                _ => Some(
                    group
                        .events(Bytes::from_static(b"\0"), Bytes::from_static(b"\0"), last + 1, consistency)
                        .await,
                ),
            };
            let batch = match read {
                Some(Err(error)) if error.code() != tonic::Code::OutOfRange => return Err(error),
                Some(Ok(batch)) => batch,
                // It is new, or a compaction has overtaken it. Each watch finds out for itself what that means.
                _ => {
                    let last = group.summary(Consistency::Linearizable).await?.revision;
                    self.recent.send_replace(Recent { first: last + 1, last, ..Recent::default() });
                    return Ok(());
                }
            };
            let is_done = batch.next > *target.get_or_insert(batch.revision);
            self.recent.send_if_modified(|recent| recent.extend(batch));
            if is_done {
                return Ok(());
            }
        }
    }
}

impl Recent {
    /// About a page of the events in `span` from a revision on and up to the `last`, unless not all of those are here.
    /// The caller may have learnt of the `last` just before this was emptied for want of watches.
    pub(super) fn read(&self, span: Span<'_>, from: i64, last: i64) -> Option<Batch> {
        if from < self.first || last > self.last {
            return None;
        }
        let [start, end] = [from, last + 1]
            .map(|first| self.events.partition_point(|(event, _)| revision_of(event) < first));
        let (mut batch, mut bytes) = (Batch { events: Vec::new(), next: last + 1, revision: last }, 0);
        for (event, size) in self.events.range(start..end) {
            if bytes >= PAGE_BYTES && batch.events.last().map(revision_of) < Some(revision_of(event)) {
                batch.next = revision_of(event);
                break;
            }
            if event.kv.as_ref().is_some_and(|kv| span.contains(&kv.key)) {
                batch.events.push(event.clone());
                bytes += size;
            }
        }
        Some(batch)
    }

    /// Says whether that is news.
    fn extend(&mut self, Batch { events, next, .. }: Batch) -> bool {
        for event in events {
            let size = event.encoded_len() + size_of::<Event>();
            self.events.push_back((event, size));
            self.bytes += size;
        }
        while let Some((oldest, size)) =
            self.events.pop_front_if(|(it, _)| self.bytes > TAIL_BYTES || revision_of(it) < self.first)
        {
            (self.first, self.bytes) = (revision_of(&oldest) + 1, self.bytes - size);
        }
        std::mem::replace(&mut self.last, next - 1) < next - 1
    }
}

impl Group {
    /// About a page of the events in a range from a revision on, each with its previous value.
    pub(super) async fn events(
        &self,
        key: Bytes,
        range_end: Bytes,
        from: i64,
        consistency: Consistency,
    ) -> Result<Batch, Status> {
        let (mut from, mut all) = (Cut::before(from), Vec::new());
        let (next, revision) = loop {
            let query = EventsQuery { key: key.clone(), range_end: range_end.clone(), from };
            let Events { events, next, revision } = self.ask(Query::Events(query), consistency).await?;
            all.extend(events);
            // The start of a later revision is left for the next call.
            if next.change == 0 || next.revision > from.revision {
                all.truncate(all.partition_point(|event| revision_of(event) < next.revision));
                break (next.revision, revision);
            }
            from = next;
        };
        for Event { kv, prev_kv, .. } in &mut all {
            if let Some(kv) = kv.as_ref().filter(|kv| kv.version != 1 && prev_kv.is_none()) {
                let range = RangeRequest { key: kv.key.clone(), ..RangeRequest::default() };
                let (page, mut room) = (Page { range, at: Cut::before(kv.mod_revision) }, usize::MAX);
                *prev_kv = match self.fetch(&page, consistency, &mut room).await {
                    Err(compacted) if compacted.code() == tonic::Code::OutOfRange => None,
                    fetched => fetched?.pop(),
                };
            }
        }
        Ok(Batch { events: all, next, revision })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_vouches_only_for_revisions_that_it_holds() {
        let (all, held) = (Span(b"\0", b"\0"), Recent { first: 40, last: 50, ..Recent::default() });
        assert_eq!(held.read(all, 40, 50).map(|batch| batch.next), Some(51));
        assert!(held.read(all, 39, 50).is_none() && Recent::default().read(all, 40, 50).is_none());
    }
}
