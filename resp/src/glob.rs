//! Redis's patterns. They differ from a shell's: any bytes, no separator, and none is malformed.

use loggos_kv::KEY_BYTES;

use crate::{
    limits::PATTERN_BYTES,
    value::{Value, error},
};

/// Refuses a pattern that would hold up the other clients.
pub(crate) fn check(pattern: &[u8]) -> Result<(), Value> {
    match (pattern.len(), pattern.len() - prefix(pattern).len()) {
        (..=KEY_BYTES, ..=PATTERN_BYTES) => Ok(()),
        _ => Err(error(format!(
            "a pattern may have {KEY_BYTES} bytes, and {PATTERN_BYTES} from its first wildcard on"
        ))),
    }
}

/// What every key that matches starts with.
pub(crate) fn prefix(pattern: &[u8]) -> &[u8] {
    &pattern[..pattern.iter().take_while(|byte| !b"*?[\\".contains(byte)).count()]
}

/// It goes back only to the last star, so it takes at most the product of the two lengths.
pub(crate) fn matches(mut pattern: &[u8], mut text: &[u8]) -> bool {
    if text.is_empty() {
        return matches!(pattern, b"" | b"*");
    }
    let mut star: Option<(&[u8], &[u8])> = None;
    while let [byte, later @ ..] = text {
        if let [b'*', rest @ ..] = pattern {
            (pattern, star) = (rest, Some((rest, text)));
        } else if let Some(rest) = take(pattern, *byte) {
            (pattern, text) = (rest, later);
        } else if let Some((after_star, [_, shorter @ ..])) = star {
            (pattern, text, star) = (after_star, shorter, Some((after_star, shorter)));
        } else {
            return false;
        }
    }
    pattern.iter().all(|&byte| byte == b'*')
}

/// The rest of the pattern, if its first item matches `byte`.
fn take(pattern: &[u8], byte: u8) -> Option<&[u8]> {
    let (is_match, rest) = match pattern {
        [] => return None,
        [b'?', rest @ ..] => (true, rest),
        [b'[', b'^', class @ ..] => Some(within(class, byte)).map(|(is_in, rest)| (!is_in, rest))?,
        [b'[', class @ ..] => within(class, byte),
        [b'\\', literal, rest @ ..] | [literal, rest @ ..] => (*literal == byte, rest),
    };
    is_match.then_some(rest)
}

/// Whether a class has `byte`, and what follows the class.
fn within(mut class: &[u8], byte: u8) -> (bool, &[u8]) {
    let mut is_in = false;
    loop {
        let (from, to, rest) = match class {
            [b'\\', literal, rest @ ..] => (literal, literal, rest),
            [b']', rest @ ..] | rest @ [] => return (is_in, rest),
            [from, b'-', to, rest @ ..] => (from.min(to), from.max(to), rest),
            [literal, rest @ ..] => (literal, literal, rest),
        };
        (is_in, class) = (is_in || (*from..=*to).contains(&byte), rest);
    }
}

#[cfg(test)]
mod tests {
    #[test]
    fn each_kind_of_item_matches_what_it_should() {
        for (pattern, yes, no) in [
            ("a*b*", "axxbb", "axx"),
            ("*ab", "aab", "aba"),
            ("h?llo", "hallo", "hllo"),
            ("[c-a]x", "bx", "dx"),
            ("[^a\\]]", "b", "]"),
            ("\\*\\", "*\\", "a\\"),
            ("[ab", "b", "["),
            ("**", "a", ""),
        ] {
            assert_eq!(
                [yes, no].map(|text| super::matches(pattern.as_bytes(), text.as_bytes())),
                [true, false]
            );
        }
        assert!(!super::matches(&[b"a*".repeat(1000), b"b".into()].concat(), &[b'a'; 4096]));
    }
}
