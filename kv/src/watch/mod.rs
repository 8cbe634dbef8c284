//! Changes to keys, as they happen. They are read from the groups' own commands and replies.

pub(crate) mod changes;
mod cursor;

use std::{pin::Pin, sync::Arc};

use bytes::Bytes;
pub use changes::Change;
pub use cursor::Cursor;
use futures_util::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use loggos_client::{
    Cause, Error, Page, Position,
    internal::{Parked, park},
};
use loggos_core::Routing;

use crate::{Kv, key::routes};

/// The changes to all keys with some prefix: each once, and those of one key in their order.
pub struct Watch {
    kv: Kv,
    prefix: Bytes,
    routes: Vec<u64>,
    cursor: Cursor,
    /// For each group: how far it has come since the cursor's position, if it has been waiting there.
    parked: Vec<Option<Arc<Parked>>>,
    polls: FuturesUnordered<Poll>,
}

type Poll = Pin<Box<dyn Future<Output = (usize, Result<Page, Error>)> + Send>>;

impl Kv {
    /// Watches the keys that start with `prefix`. It sees every write that is made after this returns.
    pub async fn watch(&self, prefix: impl AsRef<[u8]>) -> Result<Watch, Error> {
        let routes = routes(prefix.as_ref(), self.routing().await?);
        self.watch_groups(prefix.as_ref(), routes).await
    }

    /// Goes on from the [cursor](Watch::cursor) of an earlier watch on the same prefix, and refuses any other. Nodes
    /// keep changes only for as long as their retention says: if some are gone, [`Watch::next`] fails with
    /// [`Cause::Compacted`]. Then start a new watch, and scan.
    pub async fn watch_from(&self, prefix: impl AsRef<[u8]>, cursor: Cursor) -> Result<Watch, Error> {
        let layout = self.client().layout().await?;
        let routes = routes(prefix.as_ref(), Routing::new(layout.groups));
        let cursor = cursor.fit(layout, prefix.as_ref(), routes.len())?;
        Ok(Watch::new(self, prefix.as_ref(), routes, cursor))
    }

    pub(crate) async fn watch_groups(&self, prefix: &[u8], routes: Vec<u64>) -> Result<Watch, Error> {
        let pages =
            try_join_all(routes.iter().map(|&route| self.client().follow(route, Position::NOW, &[]))).await?;
        let (layout, positions) =
            (self.client().layout().await?, pages.iter().map(|page| page.next).collect());
        Ok(Watch::new(self, prefix, routes, Cursor::new(layout, prefix, positions)))
    }
}

impl Watch {
    fn new(kv: &Kv, prefix: &[u8], routes: Vec<u64>, cursor: Cursor) -> Self {
        let mut watch = Self {
            kv: kv.clone(),
            prefix: Bytes::copy_from_slice(prefix),
            parked: vec![None; routes.len()],
            routes,
            cursor,
            polls: FuturesUnordered::new(),
        };
        (0..watch.routes.len()).for_each(|index| watch.ask(index, false));
        watch
    }

    /// Waits for the next changes, of which there is at least one. It fails if a group does not answer
    /// within the client's time-out. Neither that nor dropping the future loses a change.
    ///
    /// Where the store was flushed, it fails with [`Cause::Cleared`], once for each group that had keys.
    /// Then scan; the watch goes on after the flush.
    pub async fn next(&mut self) -> Result<Vec<Change>, Error> {
        loop {
            let (index, page) = self.polls.next().await.expect("each group is always being asked");
            if let Some(parked) = self.parked[index].take() {
                self.cursor.positions[index] = parked.position();
            }
            let changes = page.and_then(|page| self.read(index, &page));
            self.ask(index, changes.is_err());
            let changes = changes?;
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }

    /// The place after all that [`next`](Self::next) has returned. While no key with its prefix changes, that moves on by
    /// itself.
    pub fn cursor(&self) -> Cursor {
        let mut cursor = self.cursor.clone();
        for (position, parked) in cursor.positions.iter_mut().zip(&self.parked) {
            *position = parked.as_ref().map_or(*position, |parked| parked.position());
        }
        cursor
    }

    /// Moves the cursor over a page, or as far as a flush, which is reported alone.
    fn read(&mut self, index: usize, page: &Page) -> Result<Vec<Change>, Error> {
        let (position, mut all) = (&mut self.cursor.positions[index], Vec::new());
        for event in &page.events {
            let Some(changes) = changes::of_event(event) else {
                *position =
                    Position { index: event.position.index + u32::from(all.is_empty()), ..event.position };
                return if all.is_empty() { Err(Error::DidNotHappen(Cause::Cleared)) } else { Ok(all) };
            };
            all.extend(changes.into_iter().filter(|change| change.key.starts_with(&self.prefix)));
        }
        *position = page.next;
        Ok(all)
    }

    /// Asks a group for its next page: at once, or else when its leader says that there is an event.
    fn ask(&mut self, index: usize, is_urgent: bool) {
        let (client, prefix) = (self.kv.client().clone(), self.prefix.clone());
        let (route, from) = (self.routes[index], self.cursor.positions[index]);
        let parked = (!is_urgent).then(|| Arc::new(park(&client, route, from, prefix.clone())));
        self.parked[index].clone_from(&parked);
        self.polls.push(Box::pin(async move {
            let from = if let Some(parked) = parked { parked.woken().await } else { from };
            (index, client.follow(route, from, &prefix).await)
        }));
    }
}
