//! A backup's file: `LOGGOSBK`, the format version (`u32`), and blocks. A block is its body's length (`u32`),
//! the body in postcard, and the body's XXH3 hash (`u64`), which is seeded with the hash before it. So no
//! block can be lost, repeated or moved unnoticed. Integers are little-endian.

use std::io::{self, ErrorKind, Read};

use loggos_client::Stamp;
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::BackupError;
use crate::{
    TRANSACTION_STEPS, Version,
    limits::BACKUP_FORMAT,
    transaction::{Write, check_pair},
};

const MAGIC: [u8; 8] = *b"LOGGOSBK";
/// A full page, and the largest pair on top.
const BLOCK_BYTES: usize = 2 << 20;

/// The key that a cluster holds from the start of a restore until its end. Its value names the backup.
pub(super) const RESTORING: &[u8] = b".loggos/restoring";

/// What a backup holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backup {
    /// The number of keys.
    pub keys: u64,
    /// The moment that it shows, by the log's time.
    pub time: Stamp,
}

#[derive(Serialize, Deserialize)]
enum Block {
    /// The first.
    Head(Head),
    /// Keys with their values and times of expiry.
    Pairs(Vec<Write>),
    /// The last.
    End,
}

#[derive(Clone, Copy, Default, Serialize, Deserialize)]
pub(super) struct Head {
    pub(super) keys: u64,
    pub(super) time: u64,
    /// The highest that any group had given.
    pub(super) version: Version,
}

impl Head {
    pub(super) fn backup(self) -> Backup {
        Backup { keys: self.keys, time: Stamp(self.time) }
    }
}

pub(super) struct Writer<W> {
    file: W,
    hash: u64,
}

impl<W: io::Write> Writer<W> {
    pub(super) fn new(mut file: W, head: Head) -> io::Result<Self> {
        file.write_all(&[&MAGIC[..], &BACKUP_FORMAT.to_le_bytes()].concat())?;
        let mut writer = Self { file, hash: 0 };
        writer.block(&Block::Head(head)).map(|()| writer)
    }

    pub(super) fn write(&mut self, pairs: Vec<Write>) -> io::Result<()> {
        if pairs.is_empty() { Ok(()) } else { self.block(&Block::Pairs(pairs)) }
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.block(&Block::End).and_then(|()| self.file.flush())
    }

    fn block(&mut self, block: &Block) -> io::Result<()> {
        let body = postcard::to_allocvec(block).expect("these types always encode");
        self.hash = xxh3_64_with_seed(&body, self.hash);
        self.file
            .write_all(&[&(body.len() as u32).to_le_bytes()[..], &body, &self.hash.to_le_bytes()].concat())
    }
}

pub(super) struct Reader<R> {
    pub(super) head: Head,
    file: R,
    hash: u64,
    offset: u64,
    keys: u64,
}

impl<R: Read> Reader<R> {
    pub(super) fn new(file: R) -> Result<Self, BackupError> {
        let mut reader = Self { head: Head::default(), file, hash: 0, offset: 0, keys: 0 };
        if reader.array()? != MAGIC {
            return Err(BackupError::Damaged("it does not start as one".into()));
        }
        match u32::from_le_bytes(reader.array()?) {
            BACKUP_FORMAT => {}
            0 => return Err(reader.damaged("the format version is 0")),
            newer => return Err(BackupError::Newer(newer)),
        }
        let Block::Head(head) = reader.block()? else { return Err(reader.damaged("the head is missing")) };
        Ok(Self { head, ..reader })
    }

    /// Reads a whole file. Returns its head, and its last hash, which covers all of it.
    pub(super) fn check(file: R) -> Result<(Head, u64), BackupError> {
        let mut reader = Self::new(file)?;
        while reader.next()?.is_some() {}
        Ok((reader.head, reader.hash))
    }

    /// The next pairs, or `None` at a proper end.
    pub(super) fn next(&mut self) -> Result<Option<Vec<Write>>, BackupError> {
        let is_sound = |Write { key, value, .. }: &Write| {
            key != RESTORING && value.as_ref().is_some_and(|value| check_pair(key, value).is_ok())
        };
        match self.block()? {
            Block::Pairs(pairs) if pairs.len() <= TRANSACTION_STEPS && pairs.iter().all(is_sound) => {
                self.keys += pairs.len() as u64;
                Ok(Some(pairs))
            }
            Block::End if self.keys != self.head.keys => Err(self.damaged("the number of keys is wrong")),
            Block::End if self.file.read(&mut [0])? > 0 => Err(self.damaged("more follows the end")),
            Block::End => Ok(None),
            _ => Err(self.damaged("a block is malformed")),
        }
    }

    fn block(&mut self) -> Result<Block, BackupError> {
        let length = u32::from_le_bytes(self.array()?) as usize;
        if length > BLOCK_BYTES {
            return Err(self.damaged("a block is too long"));
        }
        let mut body = vec![0; length];
        self.fill(&mut body)?;
        self.hash = xxh3_64_with_seed(&body, self.hash);
        if u64::from_le_bytes(self.array()?) != self.hash {
            return Err(self.damaged("a checksum is wrong"));
        }
        postcard::from_bytes(&body).map_err(|_| self.damaged("a block is malformed"))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], BackupError> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), BackupError> {
        self.offset += bytes.len() as u64;
        self.file.read_exact(bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
            _ => error.into(),
        })
    }

    fn damaged(&self, what: &str) -> BackupError {
        BackupError::Damaged(format!("{what}, before byte {}", self.offset))
    }
}

/// All that a backup holds.
pub fn read_backup(file: impl Read) -> Result<Vec<Write>, BackupError> {
    let (mut reader, mut all) = (Reader::new(file)?, Vec::new());
    while let Some(pairs) = reader.next()? {
        all.extend(pairs);
    }
    Ok(all)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn sample() -> (Vec<u8>, Vec<Write>) {
        let pair = |key: &'static str, expiry| Write { key: key.into(), value: Some("v".into()), expiry };
        let (mut bytes, pairs) = (Vec::new(), vec![pair("a", None), pair("b", Some(9))]);
        let mut writer = Writer::new(&mut bytes, Head { keys: 2, time: 7, version: Version(8) }).unwrap();
        for pair in pairs.iter() {
            writer.write(vec![pair.clone()]).unwrap();
        }
        writer.finish().unwrap();
        (bytes, pairs)
    }

    #[test]
    fn every_flipped_bit_cut_and_addition_is_refused() {
        let (bytes, pairs) = sample();
        assert_eq!(read_backup(&bytes[..]).unwrap(), pairs);
        for bit in 0..bytes.len() * 8 {
            let mut flipped = bytes.clone();
            flipped[bit / 8] ^= 1 << (bit % 8);
            assert!(
                read_backup(&flipped[..]).is_err() && read_backup(&bytes[..bit / 8]).is_err(),
                "bit {bit}"
            );
        }
        assert!(read_backup(&[&bytes[..], &[0]].concat()[..]).is_err());
    }

    #[test]
    fn a_newer_format_is_refused_by_name() {
        let (mut bytes, _) = sample();
        bytes[MAGIC.len()] = 2;
        let error = read_backup(&bytes[..]).unwrap_err().to_string();
        assert_eq!(error, "it has format version 2, and this build reads version 1");
    }
}
