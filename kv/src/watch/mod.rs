//! Changes to keys, as they happen. They are read from the groups' own commands and replies.

pub(crate) mod changes;

use std::{fmt, pin::Pin, str::FromStr};

use bytes::Bytes;
pub use changes::Change;
use futures_util::{StreamExt, future::try_join_all, stream::FuturesUnordered};
use loggos_client::{Cause, ClusterId, Error, Page, ParseError, Position, Slot};
use loggos_core::{Routing, parse_error};

use crate::{Kv, error::invalid, key::routes};

/// How far a [`Watch`] has come. It can be stored as text, and parsed again.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Cursor {
    cluster: ClusterId,
    /// For each group that the watch follows.
    positions: Vec<Position>,
}

/// The changes to all keys with some prefix: each once, and those of one key in their order.
pub struct Watch {
    kv: Kv,
    prefix: Bytes,
    routes: Vec<u64>,
    cursor: Cursor,
    polls: FuturesUnordered<Poll>,
}

type Poll = Pin<Box<dyn Future<Output = (usize, Result<Page, Error>)> + Send>>;

impl Kv {
    /// Watches the keys that start with `prefix`. It sees every write that is made after this returns.
    pub async fn watch(&self, prefix: impl AsRef<[u8]>) -> Result<Watch, Error> {
        let routes = routes(prefix.as_ref(), self.routing().await?);
        self.watch_groups(prefix.as_ref(), routes).await
    }

    /// Goes on from the [cursor](Watch::cursor) of an earlier watch on the same prefix. Nodes keep only
    /// recent changes: if some are gone, [`Watch::next`] fails with [`Cause::Compacted`]. Then start a
    /// new watch, and scan.
    pub async fn watch_from(&self, prefix: impl AsRef<[u8]>, cursor: Cursor) -> Result<Watch, Error> {
        let layout = self.client().layout().await?;
        let routes = routes(prefix.as_ref(), Routing::new(layout.groups));
        if cursor.cluster != layout.cluster {
            return Err(Error::DidNotHappen(Cause::ClusterChanged(cursor.cluster, layout.cluster)));
        }
        if cursor.positions.len() != routes.len() {
            return Err(invalid("the cursor is of a watch on another prefix"));
        }
        Ok(Watch::new(self, prefix.as_ref(), routes, cursor))
    }

    pub(crate) async fn watch_groups(&self, prefix: &[u8], routes: Vec<u64>) -> Result<Watch, Error> {
        let pages =
            try_join_all(routes.iter().map(|&route| self.client().follow(route, Position::NOW, &[]))).await?;
        let (cluster, positions) =
            (self.client().layout().await?.cluster, pages.iter().map(|page| page.next).collect());
        Ok(Watch::new(self, prefix, routes, Cursor { cluster, positions }))
    }
}

impl Watch {
    fn new(kv: &Kv, prefix: &[u8], routes: Vec<u64>, cursor: Cursor) -> Self {
        let mut watch = Self {
            kv: kv.clone(),
            prefix: Bytes::copy_from_slice(prefix),
            routes,
            cursor,
            polls: FuturesUnordered::new(),
        };
        (0..watch.routes.len()).for_each(|index| watch.ask(index));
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
            let changes = page.and_then(|page| self.read(index, &page));
            self.ask(index);
            let changes = changes?;
            if !changes.is_empty() {
                return Ok(changes);
            }
        }
    }

    /// The place after all that [`next`](Self::next) has returned.
    pub fn cursor(&self) -> Cursor {
        self.cursor.clone()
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

    fn ask(&mut self, index: usize) {
        let (client, prefix) = (self.kv.client().clone(), self.prefix.clone());
        let (route, from) = (self.routes[index], self.cursor.positions[index]);
        self.polls.push(Box::pin(async move { (index, client.follow(route, from, &prefix).await) }));
    }
}

impl fmt::Display for Cursor {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}", self.cluster)?;
        self.positions.iter().try_for_each(|Position { slot, index }| write!(f, "-{slot}.{index}"))
    }
}

impl FromStr for Cursor {
    type Err = ParseError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let position = |text: &str| {
            let (slot, index) = text.split_once('.')?;
            Some(Position {
                slot: Slot(slot.parse().ok().filter(|&slot| slot > 0)?),
                index: index.parse().ok()?,
            })
        };
        let parse = |(cluster, positions): (&str, &str)| {
            let cluster = ClusterId(u128::from_str_radix(cluster, 16).ok()?);
            Some(Self { cluster, positions: positions.split('-').map(position).collect::<Option<_>>()? })
        };
        text.split_once('-').and_then(parse).ok_or(parse_error("the cursor of a watch"))
    }
}
