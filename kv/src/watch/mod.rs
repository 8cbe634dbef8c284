//! Changes to keys, as they happen. They are read from the groups' own commands and replies.

pub(crate) mod changes;
mod cursor;
mod lanes;

use std::{pin::Pin, sync::Arc};

pub use changes::Change;
pub use cursor::Cursor;
use futures_util::{StreamExt, future::try_join_all, stream::FuturesUnordered};
pub use lanes::Lanes;
use loggos_client::{
    Error, Layout, Page, Position,
    internal::{self, Destination, Parked, park},
};
use loggos_core::limits::GROUPS;

use crate::{Kv, error::is_split, key::common_route};

/// The changes to all keys with some prefix: each once, and those of one key in their order.
pub struct Watch {
    kv: Kv,
    layout: Layout,
    lanes: Lanes,
    /// For each lane: how far it has come since its position, if it has been waiting there.
    parked: Vec<Option<Arc<Parked>>>,
    polls: FuturesUnordered<Poll>,
}

type Poll = Pin<Box<dyn Future<Output = (usize, Result<Page, Error>)> + Send>>;

impl Kv {
    /// Watches the keys that start with `prefix`. It sees every write that is made after this returns.
    pub async fn watch(&self, prefix: impl AsRef<[u8]>) -> Result<Watch, Error> {
        self.watch_within(prefix.as_ref(), common_route(prefix.as_ref())).await
    }

    /// Goes on from the [cursor](Watch::cursor) of an earlier watch on the same prefix, and refuses any other. Nodes
    /// keep changes only for as long as their retention says: if some are gone, [`Watch::next`] fails with
    /// [`Cause::Compacted`](crate::Cause::Compacted). Then start a new watch, and scan.
    pub async fn watch_from(&self, prefix: impl AsRef<[u8]>, cursor: Cursor) -> Result<Watch, Error> {
        let (layout, prefix) = (self.client().layout().await?, prefix.as_ref());
        let (routing, route) = (layout.routing(), common_route(prefix));
        let groups = if route.is_some() { 1..=1 } else { routing.first_groups() as usize..=GROUPS as usize };
        let positions = cursor.fit(layout, prefix, groups)?.positions;
        Ok(Watch::new(self, layout, Lanes::new(prefix, route, routing, positions)))
    }

    /// The same as [`watch`](Self::watch), but with a `route` only in the group that owns that.
    pub(crate) async fn watch_within(&self, prefix: &[u8], route: Option<u64>) -> Result<Watch, Error> {
        loop {
            let layout = self.client().layout().await?;
            let routing = layout.routing();
            let groups =
                routing.owners().filter(|&group| route.is_none_or(|route| routing.group_of(route) == group));
            let now = |group| {
                internal::follow(self.client(), Destination::whole(group, routing), Position::NOW, &[])
            };
            let pages = try_join_all(Vec::from_iter(groups.map(now))).await;
            if !is_split(&pages) {
                let positions = pages?.iter().map(|page| page.next).collect();
                return Ok(Watch::new(self, layout, Lanes::new(prefix, route, routing, positions)));
            }
        }
    }
}

impl Watch {
    fn new(kv: &Kv, layout: Layout, lanes: Lanes) -> Self {
        let mut watch =
            Self { kv: kv.clone(), layout, lanes, parked: Vec::new(), polls: FuturesUnordered::new() };
        watch.ask_all();
        watch
    }

    /// Waits for the next changes, of which there is at least one. It fails if a group does not answer
    /// within the client's time-out. Neither that nor dropping the future loses a change.
    ///
    /// Where the store was flushed, it fails with [`Cause::Cleared`](crate::Cause::Cleared), once for each group that
    /// had keys. Then scan; the watch goes on after the flush.
    pub async fn next(&mut self) -> Result<Vec<Change>, Error> {
        loop {
            let (lane, page) = self.polls.next().await.expect("each group is always being asked");
            if is_split(&page) {
                self.follow_splits();
                continue;
            }
            self.unpark(lane);
            let changes = page.and_then(|page| self.lanes.read(lane, &page));
            self.ask(lane, changes.is_err());
            let changes = changes?;
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }

    /// The place after all that [`next`](Self::next) has returned. While no key with its prefix changes, that moves on by
    /// itself.
    pub fn cursor(&self) -> Cursor {
        let lanes = self.lanes.positions().iter().zip(&self.parked);
        let positions = lanes.map(|(&position, parked)| parked.as_ref().map_or(position, |it| it.position()));
        Cursor::new(self.layout, self.lanes.prefix(), positions.collect())
    }

    /// Gives up all that it has asked for, and asks again by the routing that its client has now.
    fn follow_splits(&mut self) {
        self.polls.clear();
        (0..self.parked.len()).for_each(|lane| self.unpark(lane));
        self.lanes.grow(internal::routing(self.kv.client()));
        self.ask_all();
    }

    fn unpark(&mut self, lane: usize) {
        if let Some(parked) = self.parked[lane].take() {
            self.lanes.skip_to(lane, parked.position());
        }
    }

    fn ask_all(&mut self) {
        self.parked.resize(self.lanes.positions().len(), None);
        (0..self.parked.len()).for_each(|lane| self.ask(lane, false));
    }

    /// Asks a group for its next page: at once, or else when its leader says that there is an event.
    fn ask(&mut self, lane: usize, is_urgent: bool) {
        let (client, prefix) = (self.kv.client().clone(), self.lanes.prefix().clone());
        let (to, from) = (self.lanes.destination(lane), self.lanes.positions()[lane]);
        let parked =
            (!is_urgent).then(|| Arc::new(park(&client, self.lanes.group(lane), from, prefix.clone())));
        self.parked[lane].clone_from(&parked);
        self.polls.push(Box::pin(async move {
            let from = if let Some(parked) = parked { parked.woken().await } else { from };
            (lane, internal::follow(&client, to, from, &prefix).await)
        }));
    }
}
