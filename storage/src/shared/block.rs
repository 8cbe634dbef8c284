//! The unit in which logs and snapshots on a shared disk are written and checked. Files only grow, by one
//! synced block at a time, so a block that another follows was once whole.

use super::{Sectors, Volume};
use crate::{Error, SECTOR, format::FIRST_FORMAT};

const HEADER: usize = 16;

/// A block for `offset` in the file `name`, with a body of `length` bytes that `fill` writes.
pub(super) fn encode(name: &str, offset: usize, length: usize, fill: impl FnOnce(&mut [u8])) -> Sectors {
    let mut block = Sectors::with_capacity(padded(length));
    block.resize(padded(length), 0);
    let (head, body) = block[..HEADER + length].split_at_mut(HEADER);
    fill(body);
    head.copy_from_slice(&header(name, offset, length as u32, crc32c::crc32c(body)));
    block
}

/// The body of the block at the start of `bytes`, if it is whole.
pub(super) fn decode<'a>(name: &str, offset: usize, bytes: &'a [u8]) -> Option<&'a [u8]> {
    let (length, checksum) = peek(name, offset, bytes)?;
    bytes[HEADER..].get(..length).filter(|body| crc32c::crc32c(body) == checksum)
}

/// Reads about `page` bytes of the blocks from `offset` on, in a file that had `size` bytes before this
/// call. Moves `offset` past each that `take` was given, and says whether any may be left.
pub(super) async fn read(
    volume: &Volume,
    (name, size): (&str, usize),
    offset: &mut usize,
    page: usize,
    mut take: impl FnMut(&[u8]) -> Result<(), Error>,
) -> Result<bool, Error> {
    let (start, left) = (*offset, size.saturating_sub(*offset));
    if left == 0 {
        return Ok(false);
    }
    let mut bytes = volume.read(name, start, left.min(page.next_multiple_of(SECTOR))).await?;
    let first = peek(name, start, &bytes).map_or(0, |(length, _)| left.min(padded(length)));
    if first > bytes.len() {
        bytes = volume.read(name, start, first).await?;
    }
    while let Some(body) = bytes.get(*offset - start..).and_then(|rest| decode(name, *offset, rest)) {
        take(body)?;
        *offset += padded(body.len());
    }
    if *offset > start {
        return Ok(*offset < size);
    }
    // It is being written, or its writer died. Unless a later one was begun, nobody has counted on it.
    for later in (start + SECTOR..size).step_by(page.next_multiple_of(SECTOR)) {
        let bytes = volume.read(name, later, page.next_multiple_of(SECTOR).min(size - later)).await?;
        if (later..)
            .step_by(SECTOR)
            .zip(bytes.chunks(SECTOR))
            .any(|(at, sector)| peek(name, at, sector).is_some())
        {
            return Err(volume.damaged(name, format!("the block at byte {start} fails its checksum")));
        }
    }
    Ok(false)
}

/// The length and the checksum of the body, if a block was begun at the start of `bytes`.
fn peek(name: &str, offset: usize, bytes: &[u8]) -> Option<(usize, u32)> {
    let found = bytes.first_chunk::<HEADER>()?;
    let [length, checksum] = [1, 2].map(|index| u32::from_le_bytes(found.as_chunks().0[index]));
    (*found == header(name, offset, length, checksum)).then_some((length as usize, checksum))
}

/// Its own checksum covers the block's place, so that no user's value can pass for a header by chance.
fn header(name: &str, offset: usize, length: u32, checksum: u32) -> [u8; HEADER] {
    let fields = [FIRST_FORMAT, length, checksum].map(u32::to_le_bytes);
    let covered = [name.as_bytes(), &(offset as u64).to_le_bytes(), fields.as_flattened()];
    let own = covered.into_iter().fold(0, crc32c::crc32c_append).to_le_bytes();
    [fields[0], fields[1], fields[2], own].as_flattened().try_into().expect("it has four words")
}

fn padded(length: usize) -> usize {
    (HEADER + length).next_multiple_of(SECTOR)
}
