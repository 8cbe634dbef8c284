//! Requests: arrays of bulk strings, or lines of words. They are the same in RESP2 and RESP3.
//!
//! A length is refused as soon as it is read, and nothing is set aside on its word.

use bytes::{Buf, Bytes, BytesMut};

/// Bytes in the words of one request.
const REQUEST_BYTES: usize = 3 << 20;
/// Words in one request.
const WORDS: usize = 200_001;
/// Bytes in one line.
const LINE_BYTES: usize = 64 << 10;
/// The first two, for a client that has yet to give its password.
const UNAUTHENTICATED: (usize, usize) = (16 << 10, 10);

/// Takes requests off a stream, and keeps its place in one that is not whole yet.
#[derive(Default)]
pub struct Parser {
    words: Vec<Bytes>,
    bytes: usize,
    /// Words that the request still lacks.
    missing: usize,
    /// The length of the next one, once that has been read.
    length: Option<usize>,
    /// How much of the input is known to hold no end of a line.
    searched: usize,
}

/// Why the stream cannot be read any further.
#[derive(Debug, PartialEq, Eq)]
pub struct Malformed(pub String);

impl Parser {
    /// The next request, which has at least one word, or `None` if more input is needed.
    pub fn next(
        &mut self,
        input: &mut BytesMut,
        is_authenticated: bool,
    ) -> Result<Option<Vec<Bytes>>, Malformed> {
        let (most_bytes, most_words) =
            if is_authenticated { (REQUEST_BYTES, WORDS) } else { UNAUTHENTICATED };
        while self.missing == 0 {
            if input.first() != Some(&b'*') {
                let Some(words) = self.line(input, split)? else { return Ok(None) };
                match words.ok_or("unbalanced quotes in request")? {
                    words if words.is_empty() => continue,
                    words => return Ok(Some(words)),
                }
            }
            let Some(count) = self.line(input, |line| number(&line[1..]))? else { return Ok(None) };
            self.missing = count.ok_or("invalid multibulk length")?.try_into().unwrap_or(0);
            if self.missing > most_words {
                return Err(Malformed(format!("invalid multibulk length: the limit is {most_words}")));
            }
            self.words.reserve(self.missing.min(16));
        }
        while self.missing > 0 {
            let length = match (self.length, input.first()) {
                (Some(length), _) => length,
                (None, Some(b'$') | None) => {
                    let Some(length) = self.line(input, |line| number(&line[1..]))? else { return Ok(None) };
                    let length = length.and_then(|length| usize::try_from(length).ok());
                    *self.length.insert(length.ok_or("invalid bulk length")?)
                }
                (None, Some(other)) => {
                    return Err(Malformed(format!("expected '$', got '{}'", other.escape_ascii())));
                }
            };
            if length > most_bytes.saturating_sub(self.bytes) {
                return Err(Malformed(format!("invalid bulk length: a request may have {most_bytes} bytes")));
            }
            match input.get(length..length + 2) {
                None => return Ok(None),
                // A copy, so that a word which is kept does not pin a whole buffer.
                Some(b"\r\n") => self.words.push(Bytes::copy_from_slice(&input[..length])),
                Some(_) => return Err("a bulk string does not end at its length".into()),
            }
            input.advance(length + 2);
            (self.length, self.bytes, self.missing) = (None, self.bytes + length, self.missing - 1);
        }
        Ok(Some(std::mem::take(self).words))
    }

    /// The memory that the unfinished request takes.
    pub fn size(&self) -> usize {
        self.bytes + self.words.capacity() * size_of::<Bytes>()
    }

    /// Takes a line off the input, and returns what `read` makes of it without its ending.
    fn line<T>(
        &mut self,
        input: &mut BytesMut,
        read: impl FnOnce(&[u8]) -> T,
    ) -> Result<Option<T>, Malformed> {
        let within = &input[self.searched..input.len().min(LINE_BYTES)];
        let Some(found) = within.iter().position(|&byte| byte == b'\n') else {
            self.searched += within.len();
            return if self.searched < LINE_BYTES { Ok(None) } else { Err("too big inline request".into()) };
        };
        let line = &input[..std::mem::take(&mut self.searched) + found];
        let (length, made) = (line.len() + 1, read(line.strip_suffix(b"\r").unwrap_or(line)));
        input.advance(length);
        Ok(Some(made))
    }
}

impl From<&str> for Malformed {
    fn from(reason: &str) -> Self {
        Self(reason.into())
    }
}

fn number(text: &[u8]) -> Option<i64> {
    str::from_utf8(text).ok().filter(|text| !text.starts_with('+'))?.parse().ok()
}

/// The words of a line. A word may end in a part with double quotes and C's escapes, or with single quotes.
fn split(mut rest: &[u8]) -> Option<Vec<Bytes>> {
    let mut words = Vec::new();
    loop {
        rest = rest.trim_ascii_start();
        if rest.is_empty() {
            return Some(words);
        }
        let bare =
            rest.iter().take_while(|byte| !byte.is_ascii_whitespace() && !b"\"'".contains(byte)).count();
        let mut word = rest.split_off(..bare)?.to_vec();
        if let [quote @ (b'"' | b'\''), quoted @ ..] = rest {
            rest = unquote(*quote, quoted, &mut word)
                .filter(|rest| rest.first().is_none_or(u8::is_ascii_whitespace))?;
        }
        words.push(word.into());
    }
}

/// Adds to `word` all up to the closing `quote`, and returns what follows that.
fn unquote<'a>(quote: u8, mut rest: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let hex = |digit: &u8| char::from(*digit).to_digit(16).map(|digit| digit as u8);
    loop {
        let (byte, length) = match (quote, rest) {
            (b'"', [b'\\', b'x', high, low, ..]) if hex(high).and(hex(low)).is_some() => {
                (hex(high)? << 4 | hex(low)?, 4)
            }
            (b'"', [b'\\', escaped, ..]) => {
                let control = b"nrtba".iter().position(|letter| letter == escaped);
                (control.map_or(*escaped, |index| b"\n\r\t\x08\x07"[index]), 2)
            }
            (b'\'', [b'\\', b'\'', ..]) => (b'\'', 2),
            (_, [byte, after @ ..]) if *byte == quote => return Some(after),
            (_, [byte, ..]) => (*byte, 1),
            (_, []) => return None,
        };
        word.push(byte);
        rest = &rest[length..];
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(stream: &[u8], piece: usize, is_authenticated: bool) -> Result<Vec<Vec<Bytes>>, Malformed> {
        let (mut parser, mut input, mut requests) = (Parser::default(), BytesMut::new(), Vec::new());
        for piece in stream.chunks(piece) {
            input.extend_from_slice(piece);
            while let Some(request) = parser.next(&mut input, is_authenticated)? {
                requests.push(request);
            }
        }
        Ok(requests)
    }

    #[test]
    fn requests_read_the_same_however_they_arrive() {
        let stream = b"*2\r\n$3\r\nGET\r\n$2\r\n\r\n\r\n*0\r\n*-1\r\n \r\nSET  a\"\\x41\\n\\\" \" 'it\\'s' \"\"\n*1\r\n$0\r\n\r\n";
        let expected = [vec!["GET", "\r\n"], vec!["SET", "aA\n\" ", "it's", ""], vec![""]];
        (1..=stream.len()).for_each(|piece| assert_eq!(parse(stream, piece, true).unwrap(), expected));
    }

    #[test]
    fn what_is_malformed_or_too_large_is_refused_before_its_body_comes() {
        for (stream, is_authenticated, reason) in [
            (&b"*x\r\n"[..], true, "invalid multibulk length"),
            (b"*200002\r\n", true, "the limit is 200001"),
            (b"*11\r\n", false, "the limit is 10"),
            (b"*1\r\n$-1\r\n", true, "invalid bulk length"),
            (b"*2\r\n$1\r\na\r\n$3145728\r\n", true, "may have 3145728 bytes"),
            (b"*1\r\n$16385\r\n", false, "may have 16384 bytes"),
            (b"*1\r\n\r", true, "expected '$', got '\\r'"),
            (b"*1\r\n$1\r\nab\r\n", true, "does not end"),
            (b"GET \"a\n", true, "unbalanced quotes"),
            (b"GET 'a'b\n", true, "unbalanced quotes"),
            (&[b'a'; LINE_BYTES], true, "too big inline request"),
        ] {
            assert!(
                parse(stream, 1000, is_authenticated).is_err_and(|error| error.0.contains(reason)),
                "{reason}"
            );
        }
    }
}
