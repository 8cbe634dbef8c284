//! A table's pairs as bytes, which are the same for each kind of table: the number of pairs (`u64`), then for each,
//! in order, its key's length (`u16`), its value's length (`u32`), the key and the value. Integers are little-endian.

use std::io::{self, BufReader, Read};

use loggos_core::Stamp;

use crate::{KEY_BYTES, VALUE_BYTES, value::StoredValue};

pub(crate) fn put_pair(out: &mut Vec<u8>, key: &[u8], value: &[u8]) {
    out.extend_from_slice(&(key.len() as u16).to_le_bytes());
    out.extend_from_slice(&(value.len() as u32).to_le_bytes());
    out.extend_from_slice(key);
    out.extend_from_slice(value);
}

/// When a value of an image expires, if it is well formed.
pub(crate) fn expiry_of(value: &[u8]) -> io::Result<Option<Stamp>> {
    StoredValue::decode(value).map(|stored| stored.expiry).ok_or_else(|| invalid("a pair is malformed"))
}

pub(crate) fn invalid(reason: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, reason)
}

pub(crate) struct ImageReader<'a> {
    source: BufReader<&'a mut dyn Read>,
    count: u64,
    taken: u64,
    /// The last two keys, the earlier first.
    keys: [Vec<u8>; 2],
}

impl<'a> ImageReader<'a> {
    pub(crate) fn new(source: &'a mut dyn Read) -> io::Result<Self> {
        let (mut source, mut count) = (BufReader::with_capacity(1 << 16, source), [0; 8]);
        source.read_exact(&mut count)?;
        Ok(Self { source, count: u64::from_le_bytes(count), taken: 0, keys: Default::default() })
    }

    /// The pairs that are yet to come, by the image's own word.
    pub(crate) fn left(&self) -> u64 {
        self.count - self.taken
    }

    /// The key before the one that was last returned, or an empty one.
    pub(crate) fn previous_key(&self) -> &[u8] {
        &self.keys[0]
    }

    /// The next key and its value in one piece, with the length of the key.
    pub(crate) fn next(&mut self) -> io::Result<Option<(Box<[u8]>, u16)>> {
        if self.left() == 0 {
            return Ok(None);
        }
        let mut lengths = [0; 6];
        self.source.read_exact(&mut lengths)?;
        let [low, high, value_length @ ..] = lengths;
        let (key_length, value_length) =
            (u16::from_le_bytes([low, high]), u32::from_le_bytes(value_length) as usize);
        if usize::from(key_length) > KEY_BYTES || value_length > StoredValue::HEAD + VALUE_BYTES {
            return Err(invalid("a key or a value is over the limit"));
        }
        let mut bytes = vec![0; usize::from(key_length) + value_length].into_boxed_slice();
        self.source.read_exact(&mut bytes)?;
        self.keys.swap(0, 1);
        bytes[..key_length.into()].clone_into(&mut self.keys[1]);
        if self.taken > 0 && self.keys[1] <= self.keys[0] {
            return Err(invalid("a pair is out of order"));
        }
        self.taken += 1;
        Ok(Some((bytes, key_length)))
    }
}
