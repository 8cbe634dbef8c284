//! The queries whose answers come in parts, since a reply is limited and a range is not.
//!
//! They give what has been compacted until it is purged, so that a compaction does not overtake whoever is in the middle
//! of reading it.

use std::ops::Bound;

use prost::Message;

use super::{
    PAGE_BYTES, Store,
    keyspace::Span,
    wire::{Cut, Events, EventsQuery, Page, TimeToLiveQuery},
};
use crate::{
    error::Refusal,
    proto::{Event, LeaseLeasesResponse, LeaseStatus, LeaseTimeToLiveResponse, RangeResponse, event_type},
};

/// The changes that one query for events looks at.
const SCANNED_CHANGES: usize = 20_000;

/// Takes items until they fill a page. The last may be of any size.
fn fill<T>(items: &mut impl Iterator<Item = T>, size: impl Fn(&T) -> usize) -> Vec<T> {
    let (mut page, mut bytes) = (Vec::new(), 0);
    while bytes < PAGE_BYTES
        && let Some(item) = items.next()
    {
        bytes += size(page.push_mut(item)) + 8;
    }
    page
}

impl Store {
    pub(super) fn page(&self, Page { range, at }: &Page) -> Result<RangeResponse, Refusal> {
        if at.revision < self.retention.first_intact {
            return Err(Refusal::Compacted);
        }
        if *at > self.now {
            return Err(Refusal::FutureRevision);
        }
        let admitted = self.keys.range(Span(&range.key, &range.range_end), *at).filter(|kv| range.admits(kv));
        let mut pairs = admitted.map(|kv| range.shown(kv));
        let kvs = fill(&mut pairs, Message::encoded_len);
        Ok(RangeResponse { kvs, more: pairs.next().is_some(), ..RangeResponse::default() })
    }

    pub(super) fn events(
        &self,
        EventsQuery { key, range_end, from }: &EventsQuery,
    ) -> Result<Events, Refusal> {
        if from.revision < self.retention.first_kept {
            return Err(Refusal::Compacted);
        }
        let mut history = self.keys.history_from(*from);
        let wanted =
            history.by_ref().take(SCANNED_CHANGES).filter(|it| Span(key, range_end).contains(&it.kv.key));
        let mut events = wanted.map(|version| {
            let before = self.keys.get(&version.kv.key, Cut::before(version.kv.mod_revision));
            Event {
                kind: if version.is_deletion() { event_type::DELETE } else { event_type::PUT },
                prev_kv: before
                    .filter(|kv| version.kv.version != 1 && kv.encoded_len() < PAGE_BYTES / 4)
                    .cloned(),
                kv: Some(version.kv.clone()),
            }
        });
        let events = fill(&mut events, Message::encoded_len);
        let next = history.next().map_or(self.now.max(*from), |version| version.cut());
        Ok(Events { events, next, revision: self.revision() })
    }

    pub(super) fn time_to_live(
        &self,
        TimeToLiveQuery { request, after }: &TimeToLiveQuery,
    ) -> LeaseTimeToLiveResponse {
        let (header, id) = (self.header(), request.id);
        let Some((lease, keys)) = self.leases.get(id) else {
            return LeaseTimeToLiveResponse { header, id, ttl: -1, ..LeaseTimeToLiveResponse::default() };
        };
        let later = keys.range::<[u8], _>((Bound::Excluded(&after[..]), Bound::Unbounded));
        let keys = fill(&mut later.take_while(|_| request.keys).cloned(), |key| key.len());
        LeaseTimeToLiveResponse {
            header,
            id,
            ttl: self.leases.remaining(lease),
            granted_ttl: lease.ttl,
            keys,
        }
    }

    pub(super) fn list_leases(&self, from: i64) -> LeaseLeasesResponse {
        let leases =
            fill(&mut self.leases.from(from).map(|lease| LeaseStatus { id: lease.id }), Message::encoded_len);
        LeaseLeasesResponse { header: self.header(), leases }
    }
}
