//! Which group a key belongs to.

use loggos_core::{GroupId, Routing};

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

fn tag(key: &[u8]) -> Option<&[u8]> {
    let rest = &key[key.iter().position(|&byte| byte == b'{')? + 1..];
    Some(&rest[..rest.iter().position(|&byte| byte == b'}')?]).filter(|tag| !tag.is_empty())
}

#[cfg(test)]
mod tests {
    use super::*;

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
