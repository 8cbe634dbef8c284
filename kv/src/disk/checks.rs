//! The damage that `lsm-tree` would not survive when it opens a tree. It finds all other by itself.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::FileExt,
    path::Path,
};

use xxhash_rust::xxh3::xxh3_128;

use super::health::of_read;
use crate::image::invalid;

/// A table ends with a magic, two bytes, a checksum, and the offset and the length of its list of sections.
const TRAILER_BYTES: usize = 38;
/// It has about ten.
const MOST_SECTIONS: u32 = 1024;

pub(super) fn check_files(tree: &Path) -> io::Result<()> {
    check_manifest(tree)?;
    for table in fs::read_dir(tree.join("tables")).map_err(of_read)? {
        let file = File::open(table?.path()).map_err(of_read)?;
        // Memory for them is set aside before their checksum is looked at, and the process ends if there is none.
        if sections(&file).is_some_and(|count| count > MOST_SECTIONS) {
            return Err(invalid("a file has an impossible number of sections"));
        }
    }
    Ok(())
}

/// How many sections a table says that it has. A crash may have left one that does not say.
fn sections(table: &File) -> Option<u32> {
    let (mut trailer, mut list) = ([0; TRAILER_BYTES], [0; 8]);
    table
        .read_exact_at(&mut trailer, table.metadata().ok()?.len().checked_sub(TRAILER_BYTES as u64)?)
        .ok()?;
    let offset = trailer.strip_prefix(b"SFA!")?[18..].first_chunk()?;
    table.read_exact_at(&mut list, u64::from_le_bytes(*offset)).ok()?;
    Some(u32::from_le_bytes(*list.strip_prefix(b"TOC!")?.first_chunk()?))
}

/// `lsm-tree` stores a checksum of its list of files, and does not check it. With a flipped bit in that list it would
/// serve old values, and remove the files that it no longer finds there. Without its `current` file it would begin afresh.
fn check_manifest(tree: &Path) -> io::Result<()> {
    let current = fs::read(tree.join("current")).map_err(of_read)?;
    let named = current.split_first_chunk().and_then(|(number, rest)| Some((number, rest.first_chunk()?)));
    let (number, checksum) = named.ok_or_else(|| invalid("the name of its list of files is cut short"))?;
    let manifest = fs::read(tree.join(format!("v{}", u64::from_le_bytes(*number)))).map_err(of_read)?;
    match xxh3_128(&manifest) == u128::from_le_bytes(*checksum) {
        true => Ok(()),
        false => Err(invalid("its list of files fails its checksum")),
    }
}
