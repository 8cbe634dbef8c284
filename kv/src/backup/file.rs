//! The [blocks](BlockWriter) of a backup's file, which starts with `LOGGOSBK`. Each is a [`Block`] in postcard.

use std::io::{self, Read};

use loggos_client::{
    Stamp,
    internal::{BlockReader, BlockWriter},
};
use serde::{Deserialize, Serialize};

use super::BackupError;
use crate::{
    TRANSACTION_STEPS, Version,
    limits::BACKUP_FORMAT,
    transaction::{Write, check_pair},
};

const MAGIC: [u8; 8] = *b"LOGGOSBK";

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

pub(super) struct Writer<W>(BlockWriter<W>);

impl<W: io::Write> Writer<W> {
    pub(super) fn new(file: W, head: Head) -> io::Result<Self> {
        let mut writer = Self(BlockWriter::new(file, MAGIC, BACKUP_FORMAT)?);
        writer.block(&Block::Head(head)).map(|()| writer)
    }

    pub(super) fn write(&mut self, pairs: Vec<Write>) -> io::Result<()> {
        if pairs.is_empty() { Ok(()) } else { self.block(&Block::Pairs(pairs)) }
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.block(&Block::End).and_then(|()| self.0.finish())
    }

    fn block(&mut self, block: &Block) -> io::Result<()> {
        self.0.write(&postcard::to_allocvec(block).expect("these types always encode"))
    }
}

pub(super) struct Reader<R> {
    pub(super) head: Head,
    blocks: BlockReader<R>,
    keys: u64,
}

impl<R: Read> Reader<R> {
    pub(super) fn new(file: R) -> Result<Self, BackupError> {
        let mut reader =
            Self { head: Head::default(), blocks: BlockReader::new(file, MAGIC, BACKUP_FORMAT)?, keys: 0 };
        let Block::Head(head) = reader.block()? else { return Err(reader.damaged("the head is missing")) };
        Ok(Self { head, ..reader })
    }

    /// Reads a whole file. Returns its head, and its last hash, which covers all of it.
    pub(super) fn check(file: R) -> Result<(Head, u64), BackupError> {
        let mut reader = Self::new(file)?;
        while reader.next()?.is_some() {}
        Ok((reader.head, reader.blocks.hash()))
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
            Block::End => Ok(self.blocks.expect_end().map(|()| None)?),
            _ => Err(self.damaged("a block is malformed")),
        }
    }

    fn block(&mut self) -> Result<Block, BackupError> {
        postcard::from_bytes(&self.blocks.read()?).map_err(|_| self.damaged("a block is malformed"))
    }

    fn damaged(&self, what: &str) -> BackupError {
        self.blocks.damaged(what).into()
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
