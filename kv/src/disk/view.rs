//! A tree together with the changes that are not in it yet.

use std::{
    borrow::Cow,
    collections::BTreeMap,
    io::{self, Read},
    iter,
    ops::Bound,
    sync::Arc,
};

use lsm_tree::Slice;

use super::{
    health::Health,
    keys,
    tree::{Pin, Tree},
};
use crate::{
    image::{invalid, put_pair},
    table::{Frozen, Row},
};

/// The bytes of an image that are encoded at a time.
const PIECE_BYTES: usize = 1 << 15;

/// `None` is a removal.
pub(super) type Changes = BTreeMap<Slice, Option<Slice>>;

/// The entries from `start` on that are of its kind, in order.
pub(super) fn entries(
    changes: Arc<Changes>,
    tree: Option<(&Tree, Option<&Pin>)>,
    start: Slice,
) -> impl Iterator<Item = (Slice, Slice)> + Send + use<> {
    let (kind, stored) = (start[0], tree.map(|(tree, pin)| tree.range(&start, pin)));
    let mut stored = stored.into_iter().flatten().take_while(move |(key, _)| key[0] == kind).peekable();
    let mut from = Bound::Included(start);
    let changed = iter::from_fn(move || {
        let (key, value) = changes.range::<Slice, _>((from.as_ref(), Bound::Unbounded)).next()?;
        from = Bound::Excluded(key.clone());
        (key[0] == kind).then(|| (key.clone(), value.clone()))
    });
    let mut changed = changed.fuse().peekable();
    iter::from_fn(move || {
        loop {
            let Some((next, _)) = changed.peek() else { return stored.next() };
            if let Some(entry) = stored.next_if(|(key, _)| key < next) {
                return Some(entry);
            }
            stored.next_if(|(key, _)| key == next);
            if let Some((key, Some(value))) = changed.next() {
                return Some((key, value));
            }
        }
    })
}

pub(super) fn row<'a>((key, value): (Slice, Slice)) -> Row<'a> {
    (Cow::Owned(key[1..].to_vec()), Cow::Owned(value.to_vec()))
}

/// One that later writes do not change.
pub(crate) struct FrozenView {
    changes: Arc<Changes>,
    health: Health,
    /// The pairs that the image has yet to be given, and how many those are. Nothing is read before the image is.
    rest: Option<Box<dyn Iterator<Item = (Slice, Slice)> + Send>>,
    left: u64,
    piece: io::Cursor<Vec<u8>>,
    /// After `rest`, so that the tree outlives all that reads its files.
    pin: Option<Pin>,
}

impl FrozenView {
    pub(super) fn new(changes: Arc<Changes>, pin: Option<Pin>, count: u64, health: Health) -> Self {
        Self {
            changes,
            pin,
            health,
            rest: None,
            left: count,
            piece: io::Cursor::new(count.to_le_bytes().into()),
        }
    }

    fn pairs_from(&self, key: &[u8]) -> impl Iterator<Item = (Slice, Slice)> + Send + use<> {
        entries(
            self.changes.clone(),
            self.pin.as_ref().map(|pin| (pin.tree(), Some(pin))),
            keys::of_pair(key),
        )
    }

    fn refill(&mut self) -> io::Result<()> {
        let mut rest = self.rest.take().unwrap_or_else(|| Box::new(self.pairs_from(&[])));
        self.piece.set_position(0);
        let out = self.piece.get_mut();
        out.clear();
        while out.len() < PIECE_BYTES && self.left > 0 {
            let pair = rest.next().ok_or_else(|| invalid("it has fewer keys than it has counted"));
            let Some((key, value)) = self.health.watch(pair) else { break };
            put_pair(out, &key[1..], &value);
            self.left -= 1;
        }
        self.rest = Some(rest);
        self.health.check().inspect_err(|_| out.clear())
    }
}

impl Frozen for FrozenView {
    fn rows_from(&self, key: &[u8]) -> impl Iterator<Item = Row<'_>> {
        self.pairs_from(key).map(row)
    }
}

impl Read for FrozenView {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        if self.piece.position() == self.piece.get_ref().len() as u64 {
            self.refill()?;
        }
        self.piece.read(buffer)
    }
}
