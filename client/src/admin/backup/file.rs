//! The [blocks](crate::blocks) of a state machine's backup. Each is an rkyv archive of a [`Block`].

use std::io::{self, Read, Write};

use loggos_core::{Data, GroupId, Routing, limits::GROUPS};
use loggos_net::export::ExportPoint;
use rkyv::{Archive, Deserialize, Serialize};

use super::Backup;
use crate::blocks::{BlockError, BlockReader, BlockWriter};

pub(super) const FORMAT: u32 = 2;

#[derive(Archive, Serialize, Deserialize)]
pub(super) enum Block {
    /// The first: the number of groups.
    Head(u32),
    /// Begins the snapshot of the next group. If one is begun and not ended, that is void.
    Begin(ExportPoint),
    /// Its next bytes.
    Piece(Vec<u8>),
    /// Ends it. The file ends with that of the last group.
    End,
}

pub(super) struct Writer<W>(BlockWriter<W>);

impl<W: Write> Writer<W> {
    pub(super) fn new(file: W, routing: Routing) -> io::Result<Self> {
        let mut writer = Self(BlockWriter::new(file, Backup::MAGIC, FORMAT)?);
        writer.write(&Block::Head(routing.groups()))?;
        Ok(writer)
    }

    pub(super) fn write(&mut self, block: &Block) -> io::Result<()> {
        self.0.write(&block.encode().expect("a block can be archived"))
    }

    pub(super) fn finish(self) -> io::Result<()> {
        self.0.finish()
    }
}

/// One group's snapshot, as a first pass over the file finds it.
pub(super) struct Section {
    pub(super) group: GroupId,
    pub(super) point: ExportPoint,
    pub(super) length: u64,
    /// The blocks between the last group's end and its first piece.
    pub(super) skipped: u64,
}

pub(super) struct Reader<R> {
    blocks: BlockReader<R>,
    pub(super) routing: Routing,
}

impl<R: Read> Reader<R> {
    pub(super) fn new(file: R) -> Result<Self, BlockError> {
        let mut reader =
            Self { blocks: BlockReader::new(file, Backup::MAGIC, FORMAT)?, routing: Routing::new(1) };
        match reader.read()? {
            Block::Head(groups @ 1..=GROUPS) => Ok(Self { routing: Routing::new(groups), ..reader }),
            _ => Err(reader.malformed()),
        }
    }

    /// Reads all the rest. Returns each group's section, and a hash of the whole file.
    pub(super) fn check(mut self) -> Result<(Vec<Section>, u64), BlockError> {
        let sections = self.routing.owners().map(|group| self.section(group)).collect::<Result<_, _>>()?;
        self.blocks.expect_end().map(|()| (sections, self.blocks.hash()))
    }

    fn section(&mut self, group: GroupId) -> Result<Section, BlockError> {
        let (mut section, mut count) = (None::<Section>, 0);
        loop {
            count += 1;
            match (self.read()?, &mut section) {
                (Block::Begin(point), _) => {
                    section = Some(Section { group, point, length: 0, skipped: count })
                }
                (Block::Piece(bytes), Some(section)) => section.length += bytes.len() as u64,
                (Block::End, _) => return section.ok_or_else(|| self.malformed()),
                _ => return Err(self.malformed()),
            }
        }
    }

    /// Goes to the first piece of the next `section`.
    pub(super) fn enter(&mut self, section: &Section) -> Result<(), BlockError> {
        (0..section.skipped).try_for_each(|_| self.blocks.read().map(drop))
    }

    /// Its next piece, or `None` at its end.
    pub(super) fn piece(&mut self) -> Result<Option<Vec<u8>>, BlockError> {
        match self.read()? {
            Block::Piece(bytes) => Ok(Some(bytes)),
            Block::End => Ok(None),
            _ => Err(self.malformed()),
        }
    }

    fn read(&mut self) -> Result<Block, BlockError> {
        Block::decode(&self.blocks.read()?).map_err(|_| self.malformed())
    }

    fn malformed(&self) -> BlockError {
        self.blocks.damaged("a block is malformed")
    }
}

#[cfg(test)]
mod tests {
    use loggos_core::{Slot, Stamp};

    use super::*;

    #[test]
    fn only_a_groups_last_attempt_counts_and_any_damage_is_refused() {
        let begin = |slot| {
            Block::Begin(ExportPoint { slot: Slot(slot), time: Stamp(9), version: 1, layout: 0, token: 0 })
        };
        let mut bytes = Vec::new();
        let mut writer = Writer::new(&mut bytes, Routing::new(1)).unwrap();
        for block in
            [begin(1), Block::Piece(b"void".into()), begin(2), Block::Piece(b"ab".into()), Block::End]
        {
            writer.write(&block).unwrap();
        }
        let check = |bytes: &[u8]| Reader::new(bytes).and_then(Reader::check);
        let ((sections, hash), mut reader) = (check(&bytes).unwrap(), Reader::new(&bytes[..]).unwrap());
        assert_eq!(
            (sections[0].point.slot, sections[0].length, hash),
            (Slot(2), 2, 5_086_247_903_218_460_123),
            "the format is pinned"
        );
        reader.enter(&sections[0]).unwrap();
        assert_eq!([reader.piece().unwrap(), reader.piece().unwrap()], [Some(b"ab".into()), None]);
        for at in 0..bytes.len() {
            let mut flipped = bytes.clone();
            flipped[at] ^= 0x10;
            assert!(check(&flipped).is_err() && check(&bytes[..at]).is_err(), "byte {at}");
        }
    }
}
