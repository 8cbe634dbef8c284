//! What a client tells a group of its quiet watches, and what it is told back. Integers are little-endian.
//!
//! A client keeps one *set* of watches at each group's leader, and one call open for all of them. The leader answers
//! as soon as any has *fired*, which means that there is an event for it. A request holds only what has changed since
//! the last answer, and an answer all that has fired and is not yet removed. So either may be lost or repeated.

use bytes::{Buf, BufMut};
use loggos_core::{Bundle, BundleBuilder, Slot};

use crate::feed::Position;

/// Changes a set, and asks what has fired.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct WatchRequest<'a> {
    /// A number that no other set has.
    pub set: u128,
    /// Rises with each request.
    pub sequence: u64,
    /// That of a request which the leader is known to have taken, or 0 to make the set.
    pub base: u64,
    /// The watches that have been added since: a key that is never used again, a position and a filter.
    pub added: Vec<(u64, Position, &'a [u8])>,
    /// The keys of those that have been removed.
    pub removed: Vec<u64>,
}

/// Answers a [`WatchRequest`].
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum WatchReply {
    /// The leader does not have this set, so it must be made anew.
    Unknown(u128),
    /// It has no room for it.
    Full,
    /// How a set is.
    News {
        /// Which one.
        set: u128,
        /// The last request that the leader has taken.
        sequence: u64,
        /// No event before this is for any watch of that request, but for those that have fired.
        progress: Position,
        /// Their keys, each with where to read on.
        fired: Vec<(u64, Position)>,
    },
}

impl<'a> WatchRequest<'a> {
    /// Its bytes.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = self.set.to_le_bytes().to_vec();
        for word in [self.sequence, self.base, self.removed.len() as u64].iter().chain(&self.removed) {
            out.put_u64_le(*word);
        }
        for &(key, from, filter) in &self.added {
            put_keyed(&mut out, key, from);
            out.put_u32_le(filter.len() as u32);
            out.put_slice(filter);
        }
        out
    }

    /// Undoes [`encode`](Self::encode).
    pub fn decode(mut bytes: &'a [u8]) -> Option<Self> {
        let set = bytes.try_get_u128_le().ok()?;
        let mut word = || bytes.try_get_u64_le().ok();
        let (sequence, base) = (word()?, word()?);
        let (removed, mut added) = ((0..word()?).map(|_| word()).collect::<Option<_>>()?, Vec::new());
        while !bytes.is_empty() {
            let ((key, from), length) = (keyed(&mut bytes)?, bytes.try_get_u32_le().ok()?);
            added.push((key, from, bytes.split_off(..length as usize)?));
        }
        Some(Self { set, sequence, base, added, removed })
    }
}

impl WatchReply {
    /// The replies to the requests of one call.
    pub fn bundle(replies: impl Iterator<Item = Self>) -> Bundle {
        let mut bundle = BundleBuilder::default();
        replies.for_each(|reply| bundle.push(&reply.encode()));
        bundle.finish()
    }

    /// Its bytes: none, the set alone, or all fields.
    pub fn encode(&self) -> Vec<u8> {
        let mut out = Vec::new();
        match self {
            Self::Full => {}
            Self::Unknown(set) => out.put_u128_le(*set),
            Self::News { set, sequence, progress, fired } => {
                out.put_u128_le(*set);
                for &(number, position) in [(*sequence, *progress)].iter().chain(fired) {
                    put_keyed(&mut out, number, position);
                }
            }
        }
        out
    }

    /// Undoes [`encode`](Self::encode).
    pub fn decode(mut bytes: &[u8]) -> Option<Self> {
        if bytes.is_empty() {
            return Some(Self::Full);
        }
        let set = bytes.try_get_u128_le().ok()?;
        if bytes.is_empty() {
            return Some(Self::Unknown(set));
        }
        let ((sequence, progress), mut fired) = (keyed(&mut bytes)?, Vec::new());
        while !bytes.is_empty() {
            fired.push(keyed(&mut bytes)?);
        }
        Some(Self::News { set, sequence, progress, fired })
    }
}

fn put_keyed(out: &mut Vec<u8>, key: u64, position: Position) {
    out.put_u64_le(key);
    out.put_u64_le(position.slot.0);
    out.put_u32_le(position.index);
}

fn keyed(bytes: &mut &[u8]) -> Option<(u64, Position)> {
    let (key, slot) = (bytes.try_get_u64_le().ok()?, Slot(bytes.try_get_u64_le().ok()?));
    Some((key, Position { slot, index: bytes.try_get_u32_le().ok()? }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn requests_and_replies_come_back_and_no_shorter_one_panics() {
        let at = Position { slot: Slot(2), index: 3 };
        let request =
            WatchRequest { set: 1, sequence: 5, base: 4, added: vec![(6, at, b"ab")], removed: vec![7] };
        let bytes = request.encode();
        assert_eq!(WatchRequest::decode(&bytes).as_ref(), Some(&request));
        assert!((0..bytes.len()).all(|end| WatchRequest::decode(&bytes[..end]).as_ref() != Some(&request)));
        let news = WatchReply::News { set: 1, sequence: 5, progress: at, fired: vec![(6, at)] };
        for reply in [WatchReply::Full, WatchReply::Unknown(1), news] {
            assert_eq!(WatchReply::decode(&reply.encode()), Some(reply));
        }
    }
}
