//! Keys in their order. They are spread over the groups by hash, so each page merges all groups'.

use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream};
use loggos_client::{
    Error,
    internal::{Destination, Kind},
};

use crate::{
    Entry, KEY_BYTES, Kv,
    calls::{encode, interpret},
    command::Command,
    error::is_split,
    key::common_route,
    reply::Reply,
};

/// What one page asks of all groups together. Each gives at least one key.
const PAGE_BYTES: u32 = 8 << 20;
/// Groups that are asked at once.
const WIDTH: usize = 64;

impl Kv {
    /// The keys that start with `prefix`.
    pub fn scan(&self, prefix: impl AsRef<[u8]>) -> Scan {
        let prefix = prefix.as_ref();
        Scan {
            kv: self.clone(),
            prefix: prefix.into(),
            from: Some((prefix.into(), false)),
            end: beyond(prefix),
        }
    }

    /// The keys in `range`, such as `"a".."c"`.
    pub fn range<K: AsRef<[u8]>>(&self, range: impl RangeBounds<K>) -> Scan {
        let from = match range.start_bound().map(|key| key.as_ref().to_vec()) {
            Bound::Included(key) => (key, false),
            Bound::Excluded(key) => (key, true),
            Bound::Unbounded => (Vec::new(), false),
        };
        let end = match range.end_bound().map(AsRef::as_ref) {
            // No key extends one of the greatest length.
            Bound::Included(key) if key.len() == KEY_BYTES => beyond(key),
            Bound::Included(key) => Some([key, &[0]].concat()),
            Bound::Excluded(key) => Some(key.to_vec()),
            Bound::Unbounded => None,
        };
        Scan { kv: self.clone(), prefix: Vec::new(), from: Some(from), end }
    }
}

/// The least key that is above all with this prefix, if there is one.
fn beyond(prefix: &[u8]) -> Option<Vec<u8>> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}

/// A walk through keys in the order of their bytes.
///
/// It gives each key at most once, and every key that is there throughout. It is not a snapshot: each
/// key is read linearizably, but at a moment of its own, so it may show one write of a transaction and
/// not another.
#[derive(Clone)]
pub struct Scan {
    kv: Kv,
    prefix: Vec<u8>,
    /// The next key, and whether to start only after it. `None` at the end.
    from: Option<(Vec<u8>, bool)>,
    end: Option<Vec<u8>>,
}

impl Scan {
    /// Leaves out all keys up to and including `key`. That resumes an earlier scan from its last key.
    pub fn after(self, key: impl AsRef<[u8]>) -> Self {
        Self { from: self.from.map(|from| from.max((key.as_ref().into(), true))), ..self }
    }

    /// Whether the next page is known to be empty.
    pub fn is_finished(&self) -> bool {
        self.from.is_none()
    }

    /// Up to `limit` of the next keys, where 0 counts as 1. It is empty only at the end. After a failure, or
    /// if the future is dropped, the scan is where it was.
    pub async fn next_page(&mut self, limit: usize) -> Result<Vec<Entry>, Error> {
        loop {
            match self.try_page(limit.clamp(1, 1 << 20)).await {
                page if is_split(&page) => {}
                page => return page,
            }
        }
    }

    async fn try_page(&mut self, limit: usize) -> Result<Vec<Entry>, Error> {
        let Some((key, after)) = &self.from else { return Ok(Vec::new()) };
        let routing = self.kv.routing().await?;
        let routes = match common_route(&self.prefix) {
            Some(route) => vec![route.into()],
            None => Vec::from_iter(routing.owners().map(|group| Destination::whole(group, routing))),
        };
        let share = routes.len() as u32;
        // Somewhat more than its share, since a group that runs out ends the page for all.
        let count = (limit as u32 / share * 3 / 2 + 4).min(limit as u32);
        let query = &encode(Command::Scan {
            key,
            after: *after,
            end: self.end.as_deref(),
            count,
            bytes: PAGE_BYTES / share,
        })?;
        let kv = &self.kv;
        let ask = |route| async move { interpret(&kv.ask(route, query).await?, Kind::Read, page) };
        let pages: Vec<_> = stream::iter(routes.into_iter().map(ask).collect::<Vec<_>>())
            .buffer_unordered(WIDTH)
            .try_collect()
            .await?;

        let unfinished =
            pages.iter().filter(|(_, has_more)| *has_more).filter_map(|(entries, _)| entries.last());
        let horizon = unfinished.map(|entry| entry.key.clone()).min();
        let mut entries = Vec::from_iter(pages.into_iter().flat_map(|(entries, _)| entries));
        entries.retain(|entry| horizon.as_ref().is_none_or(|horizon| entry.key <= horizon));
        entries.sort_unstable_by(|a, b| a.key.cmp(&b.key));
        let has_more = horizon.is_some() || entries.len() > limit;
        entries.truncate(limit);
        self.from = entries.last().filter(|_| has_more).map(|last| (last.key.to_vec(), true));
        Ok(entries)
    }
}

fn page(reply: Reply<'_>, bytes: &Bytes) -> Option<(Vec<Entry>, bool)> {
    let Reply::Page(pairs, has_more) = reply else { return None };
    Some((
        pairs.into_iter().map(|(key, stored)| Entry::new(bytes.slice_ref(key), stored, bytes)).collect(),
        has_more,
    ))
}
