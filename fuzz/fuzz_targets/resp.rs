//! The Redis-protocol parser takes any stream, within its bounds, and reads it the same in any pieces.

#![no_main]

use bytes::{Bytes, BytesMut};
use loggos_resp::{Malformed, Parser};

fn read(stream: &[u8], piece: usize, is_authenticated: bool) -> (Vec<Vec<Bytes>>, Option<Malformed>) {
    let (mut parser, mut input, mut requests) = (Parser::default(), BytesMut::new(), Vec::new());
    for piece in stream.chunks(piece) {
        input.extend_from_slice(piece);
        while let Some(request) = parser.next(&mut input, is_authenticated).transpose() {
            match request {
                Ok(words) => requests.push(words),
                Err(malformed) => return (requests, Some(malformed)),
            }
        }
        assert!(parser.size() <= 512 + 12 * stream.len(), "it took a length on trust");
    }
    (requests, None)
}

libfuzzer_sys::fuzz_target!(|input: (u8, bool, &[u8])| {
    let (piece, is_authenticated, stream) = input;
    let whole = read(stream, usize::MAX, is_authenticated);
    assert!(whole.0.iter().all(|words| !words.is_empty()));
    assert_eq!(read(stream, usize::from(piece).max(1), is_authenticated), whole);
});
