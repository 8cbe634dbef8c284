//! The header that every file starts with: a magic number, a format, a length and a checksum.

use std::path::Path;

use bytes::BufMut;

use crate::{
    Disk, Error, NewFile, SECTOR,
    codec::{Malformed, Reader, put_bytes},
    format::{FIRST_FORMAT, NEWEST_FORMAT},
};

/// A file that starts with `body`, wrapped in a magic number, its format, its length and a checksum.
/// The wrapping never changes, so that any release can tell a newer file from a damaged one.
pub(crate) fn wrap(magic: &[u8; 8], format: u32, body: &[u8]) -> Vec<u8> {
    let mut contents = magic.to_vec();
    contents.put_u32_le(format);
    put_bytes(&mut contents, body);
    contents.put_u32_le(crc32c::crc32c(&contents));
    contents
}

/// A file of just that. No peer could replace such a file, so from format 2 on each half of it is a copy, on
/// sectors of its own.
pub(crate) fn wrapped_file(name: String, magic: &[u8; 8], format: u32, body: &[u8]) -> NewFile {
    let mut contents = wrap(magic, format, body);
    if format > FIRST_FORMAT {
        contents.resize(contents.len().next_multiple_of(SECTOR), 0);
        contents.extend_from_within(..);
    }
    NewFile::new(name, contents)
}

/// Undoes [`wrapped_file`]. Says too whether one of the copies is damaged.
pub(crate) fn unwrap_file<T>(
    path: &Path,
    magic: &[u8; 8],
    contents: &[u8],
    decode: impl Fn(&mut Reader<'_>, u32) -> Result<T, Malformed>,
) -> Result<(T, bool), Error> {
    let second = &contents[contents.len() / 2..];
    match (open(magic, contents), open(magic, second)) {
        (Err(_), Ok(_)) => Ok((unwrap_at(path, magic, second, decode)?, true)),
        (first, second) => {
            let is_flawed = first.is_ok_and(|(format, _)| format > FIRST_FORMAT) && second.is_err();
            Ok((unwrap_at(path, magic, contents, decode)?, is_flawed))
        }
    }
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
