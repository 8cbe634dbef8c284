//! Which group a key belongs to.

use loggos_core::{GroupId, Routing, Split};

/// The number that picks a key's group, modulo the number of groups.
///
/// It is the XXH3 hash of the key's *tag* if it has one, and otherwise of the whole key. The tag is
/// what stands between the first `{` and the next `}`, if that is not empty. Stored data depends on
/// this function, so it can never change.
pub fn route(key: &[u8]) -> u64 {
    xxhash_rust::xxh3::xxh3_64(tag(key).unwrap_or(key))
}

pub(crate) fn group_of(key: &[u8], routing: Routing) -> GroupId {
    routing.group_of(route(key))
}

/// The route of all keys with this prefix, if they have the same.
pub(crate) fn common_route(prefix: &[u8]) -> Option<u64> {
    tag(prefix).map(|_| route(prefix))
}

/// Tells which keys a split moves. Among the routes of one group, a single bit decides that.
#[derive(Clone, Copy)]
pub(crate) struct Divide {
    bit: u64,
    /// That bit, as the routes that move have it.
    moving: u64,
}

impl Divide {
    pub(crate) fn new(split: &Split) -> Self {
        let (parent, child) = (u64::from(split.parent().0), u64::from(split.child().0));
        let bit = 1 << (child - parent).trailing_zeros();
        Self { bit, moving: child & bit }
    }

    pub(crate) fn moves(self, key: &[u8]) -> bool {
        route(key) & self.bit == self.moving
    }

    /// The same by the low byte of the key's route, if that has the bit.
    pub(crate) fn moves_by(self, route: u8) -> Option<bool> {
        (self.bit <= u8::MAX.into()).then_some(u64::from(route) & self.bit == self.moving)
    }
}

fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn one_bit_says_what_a_split_moves(first in 1..9u32, added in 0..2000u32, key: Vec<u8>) {
            let routing = Routing::new(first).grown_to(first + added);
            let parent = group_of(&key, routing);
            if let Some(split) = routing.next_split(parent, routing.splits_of(parent)) {
                let (divide, moves) = (Divide::new(&split), split.moves(route(&key)));
                assert_eq!(divide.moves(&key), moves);
                assert_ne!(divide.moves_by(route(&key) as u8), Some(!moves));
            }
        }
    }

    #[test]
    fn the_hash_is_pinned() {
        assert_eq!(route(b""), 0x2d06_8005_38d3_94c2);
        assert_eq!(route(b"abc"), 0x78af_5f94_892f_3950);
    }

    #[test]
    fn only_the_first_complete_tag_counts() {
        assert_eq!(route(b"cart:{ann}:items{x}"), route(b"ann"));
        for untagged in [&b"{}ann"[..], b"{ann", b"ann}{"] {
            assert_eq!(tag(untagged), None);
        }
    }
}
