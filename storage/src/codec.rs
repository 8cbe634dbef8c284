//! The pieces that all file formats share. Integers are little-endian.

use std::path::Path;

use bytes::BufMut;

use crate::{
    Disk, Error, NewFile,
    format::{FIRST_FORMAT, NEWEST_FORMAT},
};

/// Bytes that do not decode.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub(crate) &'static str);

/// A cursor that fails rather than panics.
pub(crate) struct Reader<'a>(pub(crate) &'a [u8]);

impl<'a> Reader<'a> {
    pub(crate) fn take(&mut self, count: usize) -> Result<&'a [u8], Malformed> {
        self.0.split_off(..count).ok_or(Malformed("it ends too early"))
    }

    pub(crate) fn array<const N: usize>(&mut self) -> Result<[u8; N], Malformed> {
        Ok(self.take(N)?.try_into().expect("N bytes were taken"))
    }

    pub(crate) fn u8(&mut self) -> Result<u8, Malformed> {
        self.array().map(u8::from_le_bytes)
    }

    pub(crate) fn u16(&mut self) -> Result<u16, Malformed> {
        self.array().map(u16::from_le_bytes)
    }

    pub(crate) fn u32(&mut self) -> Result<u32, Malformed> {
        self.array().map(u32::from_le_bytes)
    }

    pub(crate) fn u64(&mut self) -> Result<u64, Malformed> {
        self.array().map(u64::from_le_bytes)
    }

    pub(crate) fn bytes(&mut self) -> Result<&'a [u8], Malformed> {
        let length = self.u32()?;
        self.take(length as usize)
    }

    pub(crate) fn text(&mut self) -> Result<String, Malformed> {
        str::from_utf8(self.bytes()?).map(str::to_owned).map_err(|_| Malformed("a name is not UTF-8"))
    }

    pub(crate) fn list<T>(
        &mut self,
        item: impl Fn(&mut Self) -> Result<T, Malformed>,
    ) -> Result<Vec<T>, Malformed> {
        (0..self.u32()?).map(|_| item(self)).collect()
    }
}

pub(crate) fn put_bytes(out: &mut impl BufMut, bytes: &[u8]) {
    out.put_u32_le(bytes.len() as u32);
    out.put_slice(bytes);
}

pub(crate) fn put_list<B: BufMut, T>(out: &mut B, items: &[T], put: impl Fn(&mut B, &T)) {
    out.put_u32_le(items.len() as u32);
    items.iter().for_each(|item| put(out, item));
}

/// A file that starts with `body`, wrapped in a magic number, its format, its length and a checksum.
/// The wrapping never changes, so that any release can tell a newer file from a damaged one.
pub(crate) fn wrap(magic: &[u8; 8], format: u32, body: &[u8]) -> Vec<u8> {
    let mut contents = magic.to_vec();
    contents.put_u32_le(format);
    put_bytes(&mut contents, body);
    contents.put_u32_le(crc32c::crc32c(&contents));
    contents
}

/// A file of just that.
pub(crate) fn wrapped_file(name: String, magic: &[u8; 8], format: u32, body: &[u8]) -> NewFile {
    let contents = wrap(magic, format, body);
    NewFile { name, size: contents.len(), contents, recycles: None }
}

/// Checks the wrapping at the start of a file, and decodes the body.
pub(crate) fn unwrap<T>(
    disk: &dyn Disk,
    name: &str,
    magic: &[u8; 8],
    contents: &[u8],
    decode: impl FnOnce(&mut Reader<'_>) -> Result<T, Malformed>,
) -> Result<T, Error> {
    unwrap_at(&disk.path(name), magic, contents, |body, _| decode(body))
}

/// The same, for the file at `path`. `decode` is told its format.
pub(crate) fn unwrap_at<T>(
    path: &Path,
    magic: &[u8; 8],
    contents: &[u8],
    decode: impl FnOnce(&mut Reader<'_>, u32) -> Result<T, Malformed>,
) -> Result<T, Error> {
    let malformed = |Malformed(reason)| Error::Damaged { path: path.into(), reason: reason.into() };
    match open(magic, contents).map_err(malformed)? {
        (format @ FIRST_FORMAT..=NEWEST_FORMAT, body) => decode(&mut Reader(body), format).map_err(malformed),
        (found, _) => Err(Error::Version { path: path.into(), found }),
    }
}

fn open<'a>(magic: &[u8; 8], contents: &'a [u8]) -> Result<(u32, &'a [u8]), Malformed> {
    let mut reader = Reader(contents);
    if reader.array()? != *magic {
        return Err(Malformed("it does not start as a Loggos file of its kind does"));
    }
    let (version, body) = (reader.u32()?, reader.bytes()?);
    let covered = &contents[..contents.len() - reader.0.len()];
    if reader.u32()? != crc32c::crc32c(covered) {
        return Err(Malformed("its header fails its checksum"));
    }
    Ok((version, body))
}
