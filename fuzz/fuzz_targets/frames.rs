//! Any stream of bytes is cut into frames or refused, and a frame that decodes encodes to its like.

#![no_main]

use loggos_net::{Frame, Reassembler};

libfuzzer_sys::fuzz_target!(|input: (u8, u8, &[u8])| {
    let (step, kind, bytes) = input;
    // Also behind a valid prefix, which the fuzzer would seldom find by itself.
    let [old, new] = [1, 2]
        .map(|version| [&(bytes.len() as u32 + 8).to_le_bytes()[..], &[version, 0, kind, 0], bytes].concat());
    for stream in [bytes, &old, &new] {
        let mut reassembler = Reassembler::default();
        let _ = stream.chunks(usize::from(step) + 1).try_for_each(|chunk| {
            reassembler.push(chunk, |bytes| {
                if let Ok(frame) = Frame::decode(&bytes) {
                    assert_eq!(Frame::decode(&frame.encode()).unwrap(), frame);
                }
            })
        });
    }
});
