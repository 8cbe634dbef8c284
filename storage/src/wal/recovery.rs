//! Reading a log back, and telling a torn tail from damage.

use loggos_paxos::{GroupId, Limits, Record};

use super::{
    Owner, SECTOR, Wal,
    manifest::{Manifest, Segment, manifest_name, segment_name},
    write::{Found, Place},
};
use crate::{
    Disk, Error, Request,
    disk::{damaged, failed},
    record,
};

/// A log that has been read back.
#[derive(Debug)]
pub struct Recovered {
    /// Its writing end.
    pub wal: Wal,
    /// Whether a torn last write was dropped.
    pub was_torn: bool,
}

impl Wal {
    /// Gives each record of a log to `replay`, in order, and opens the log for writing.
    /// A log that is not there is created if `may_be_new`. If any is damaged, nothing is changed.
    pub fn recover(
        disk: &mut dyn Disk,
        owner: Owner,
        may_be_new: bool,
        limits: &Limits,
        mut replay: impl FnMut(GroupId, Record) -> Result<(), String>,
    ) -> Result<Recovered, Error> {
        let mut manifest = match Manifest::read(disk, owner)? {
            Some(manifest) => manifest,
            None if may_be_new => Manifest { owner, segments: Vec::new() },
            None => return Err(damaged(disk, &manifest_name(owner.shard), "it is missing")),
        };
        let (mut end, mut was_torn) = (SECTOR, false);
        for (index, &segment) in manifest.segments.iter().enumerate() {
            let name = segment_name(owner, segment.number);
            let contents = manifest.read_segment(disk, segment)?;
            let is_open = index + 1 == manifest.segments.len();
            end = scan(owner, segment, is_open, &contents, &mut replay)
                .map_err(|why| damaged(disk, &name, why))?;
            if is_open {
                // Votes will be repeated from what was read, which a killed process may not have synced.
                disk.sync(&name).map_err(failed(disk, "sync", &name))?;
                was_torn = contents[end.min(contents.len())..]
                    .chunks(SECTOR)
                    .any(|rest| *rest != [0; SECTOR][..rest.len()]);
                if was_torn {
                    tracing::warn!(
                        "dropped a torn last write at byte {end} of {}",
                        disk.path(&name).display()
                    );
                }
            }
        }
        // Going on in the old segment would let sectors of a dropped write join a later one.
        Request::Replace(manifest.roll(end, limits.wal_segment_bytes)).perform(disk)?;
        Ok(Recovered { wal: Self::new(manifest, limits), was_torn })
    }
}

/// Replays the whole writes at the start of a segment, and returns where they end.
///
/// | the writes stop short of the end | segment | a later write was begun | verdict |
/// | --- | --- | --- | --- |
/// | no | either | | whole |
/// | yes | closed | | damage |
/// | yes | open | yes | damage |
/// | yes | open | no | the end of the log, perhaps torn |
fn scan(
    owner: Owner,
    segment: Segment,
    is_open: bool,
    contents: &[u8],
    replay: &mut impl FnMut(GroupId, Record) -> Result<(), String>,
) -> Result<usize, String> {
    let find = |offset| Place { owner, segment: segment.number, offset }.find(contents);
    let mut end = SECTOR;
    while let Found::Whole(records, size) = find(end) {
        let invalid = |reason: String| format!("in the write at byte {end}, {reason}");
        for (group, record) in record::decode(records).map_err(|error| invalid(error.to_string()))? {
            replay(group, record).map_err(invalid)?;
        }
        end += size;
    }
    let mut later = (end + SECTOR..segment.end).step_by(SECTOR);
    if end < segment.end && (!is_open || later.any(|offset| !matches!(find(offset), Found::Nothing))) {
        return Err(format!("the write at byte {end} was synced, and now fails its checksum"));
    }
    Ok(end)
}
