//! What a subscriber asks of a group, and the pages that it gets. Integers are little-endian.
//!
//! A request is a position and a filter. A page is a bundle: first its next position and a byte, which
//! is 1 if the log is compacted and 2 if the events are in the parent's log, then three items for each event: its position, time and kind; its command; its reply.
//!
//! If any command is written for a later version of the state machine than 1, the first item goes on with
//! each event's version (`u32`). A subscriber of release 1 then refuses the page, and so misreads no command.

use bytes::Bytes;
use loggos_core::{Bundle, BundleBuilder, Slot, Stamp};

/// A place in the order of a group's commands.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Position {
    /// The slot.
    pub slot: Slot,
    /// How many of that slot's events come before.
    pub index: u32,
}

impl Position {
    /// Stands for the place just after all that has been acknowledged so far.
    pub const NOW: Self = Self { slot: Slot(0), index: 0 };
    /// The start of the log.
    pub const FIRST: Self = Self { slot: Slot(1), index: 0 };

    /// The request for what follows this position.
    #[doc(hidden)]
    pub fn encode(self, rest: &[u8]) -> Vec<u8> {
        [&self.slot.0.to_le_bytes()[..], &self.index.to_le_bytes(), rest].concat()
    }

    /// Undoes [`encode`](Self::encode).
    #[doc(hidden)]
    pub fn decode(bytes: &[u8]) -> Option<(Self, &[u8])> {
        let (slot, rest) = bytes.split_first_chunk()?;
        let (index, rest) = rest.split_first_chunk()?;
        Some((Self { slot: Slot(u64::from_le_bytes(*slot)), index: u32::from_le_bytes(*index) }, rest))
    }
}

impl From<Slot> for Position {
    /// The start of a slot. Slots count from 1, and 0 is taken for that too.
    fn from(slot: Slot) -> Self {
        Self { slot, index: 0 }.max(Self::FIRST)
    }
}

/// A command that a group has run. A retry that was recognised is not one.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Event {
    /// Its place.
    pub position: Position,
    /// The log's time there.
    pub time: Stamp,
    /// The command, or `None` if the state machine was woken by its alarm.
    pub command: Option<Bytes>,
    /// The version of the state machine that the command and its reply are written for. For an alarm it is 1.
    pub version: u32,
    /// The state machine's reply, or its report. A typed machine's has more in it than the value, so read it with
    /// a typed subscription, or with `Typed::decode`.
    pub reply: Bytes,
}

/// The fields of an [`Event`], borrowed.
type EventRef<'a> = (Position, Stamp, u32, Option<&'a [u8]>, &'a [u8]);

/// Some events, in their order, with no gap but those that the filter made.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The events. There may be none.
    pub events: Vec<Event>,
    /// Where to go on.
    pub next: Position,
}

/// Why a group cannot give the events that were asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Missing {
    /// It holds them only from here on.
    Compacted(Position),
    /// Its log begins here, where it was split off. Its parent has the earlier ones.
    InParent(Position),
}

impl Page {
    /// The page in `bytes`, or why there is none.
    #[doc(hidden)]
    pub fn decode(bytes: Bytes) -> Option<Result<Self, Missing>> {
        let bundle = Bundle::parse(bytes).ok()?;
        let (mut items, share) = (bundle.iter(), |item| bundle.as_bytes().slice_ref(item));
        let (next, &[kind, ref versions @ ..]) = Position::decode(items.next()?)? else {
            return None;
        };
        let (versions, mut events) = (versions.as_chunks().0, Vec::new());
        while let Some(head) = items.next() {
            let ((position, rest), command, reply) = (Position::decode(head)?, items.next()?, items.next()?);
            let (time, kind) = rest.split_first_chunk()?;
            let (time, command) = (Stamp(u64::from_le_bytes(*time)), (kind == [1]).then(|| share(command)));
            let version =
                if versions.is_empty() { 1 } else { u32::from_le_bytes(*versions.get(events.len())?) };
            events.push(Event { position, time, command, version, reply: share(reply) });
        }
        match kind {
            0 => Some(Ok(Self { events, next })),
            1 => Some(Err(Missing::Compacted(next))),
            2 => Some(Err(Missing::InParent(next))),
            _ => None,
        }
    }

    /// The bytes of a page.
    #[doc(hidden)]
    pub fn encode(next: Result<Position, Missing>, events: &[EventRef<'_>]) -> Bundle {
        let (position, kind) = match next {
            Ok(next) => (next, 0),
            Err(Missing::Compacted(first)) => (first, 1),
            Err(Missing::InParent(first)) => (first, 2),
        };
        let mut page = BundleBuilder::default();
        let (mut first, versions) = (position.encode(&[kind]), events.iter().map(|event| event.2));
        if versions.clone().any(|version| version != 1) {
            first.extend(versions.flat_map(u32::to_le_bytes));
        }
        page.push(&first);
        for &(position, time, _, command, reply) in events {
            page.push(&position.encode(&[&time.0.to_le_bytes()[..], &[command.is_some().into()]].concat()));
            page.push(command.unwrap_or_default());
            page.push(reply);
        }
        page.finish()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_bytes_are_pinned() {
        let position = Position { slot: Slot(2), index: 3 };
        let page = Page::encode(Ok(position), &[(position, Stamp(4), 1, Some(b"c"), b"r")]);
        let items: [&[u8]; 4] = [
            b"\x02\0\0\0\0\0\0\0\x03\0\0\0\0",
            b"\x02\0\0\0\0\0\0\0\x03\0\0\0\x04\0\0\0\0\0\0\0\x01",
            b"c",
            b"r",
        ];
        assert_eq!(page, Bundle::from_iter(items));
        let event =
            Event { position, time: Stamp(4), command: Some("c".into()), version: 1, reply: "r".into() };
        assert_eq!(
            Page::decode(page.as_bytes().clone()),
            Some(Ok(Page { events: vec![event], next: position }))
        );
        for (missing, kind) in [(Missing::Compacted(position), 1), (Missing::InParent(position), 2)] {
            let page = Page::encode(Err(missing), &[]);
            assert_eq!(page, Bundle::from_iter([position.encode(&[kind])]));
            assert_eq!(Page::decode(page.as_bytes().clone()), Some(Err(missing)));
        }
    }

    #[test]
    fn later_versions_follow_the_first_item() {
        let position = Position { slot: Slot(2), index: 3 };
        let page = Page::encode(
            Ok(position),
            &[1, 2].map(|version| (position, Stamp(4), version, Some(&b"c"[..]), &b"r"[..])),
        );
        assert_eq!(page.iter().next().unwrap(), b"\x02\0\0\0\0\0\0\0\x03\0\0\0\0\x01\0\0\0\x02\0\0\0");
        let events = Page::decode(page.as_bytes().clone()).unwrap().unwrap().events;
        assert_eq!(Vec::from_iter(events.iter().map(|event| event.version)), [1, 2]);
    }
}
