//! The outer form of a backup's file: 8 bytes that say its kind, the format version (`u32`), and blocks. A block is
//! its body's length (`u32`), the body, and the body's XXH3 hash (`u64`), which is seeded with the hash before it. So
//! no block can be lost, repeated or moved unnoticed. Integers are little-endian.

use std::io::{self, ErrorKind, Read, Write};

use xxhash_rust::xxh3::xxh3_64_with_seed;

/// No body is longer.
const BLOCK_BYTES: usize = 2 << 20;

/// Why a file of blocks cannot be read.
#[derive(Debug)]
pub enum BlockError {
    /// The system failed.
    Io(io::Error),
    /// It is not whole, for this reason.
    Damaged(String),
    /// It has this format version, which is too new.
    Newer(u32),
}

/// Writes a file of blocks.
pub struct BlockWriter<W> {
    file: W,
    hash: u64,
}

impl<W: Write> BlockWriter<W> {
    /// Begins one.
    pub fn new(mut file: W, magic: [u8; 8], format: u32) -> io::Result<Self> {
        file.write_all(&[&magic[..], &format.to_le_bytes()].concat()).map(|()| Self { file, hash: 0 })
    }

    /// Appends a block.
    pub fn write(&mut self, body: &[u8]) -> io::Result<()> {
        self.hash = xxh3_64_with_seed(body, self.hash);
        self.file
            .write_all(&[&(body.len() as u32).to_le_bytes()[..], body, &self.hash.to_le_bytes()].concat())
    }

    /// Ends it.
    pub fn finish(mut self) -> io::Result<()> {
        self.file.flush()
    }
}

/// Reads a file of blocks.
pub struct BlockReader<R> {
    file: R,
    hash: u64,
    offset: u64,
}

impl<R: Read> BlockReader<R> {
    /// Opens one that has a format version up to `newest`.
    pub fn new(file: R, magic: [u8; 8], newest: u32) -> Result<Self, BlockError> {
        let mut reader = Self { file, hash: 0, offset: 0 };
        if reader.array()? != magic {
            return Err(BlockError::Damaged("it does not start as one".into()));
        }
        match u32::from_le_bytes(reader.array()?) {
            0 => Err(reader.damaged("the format version is 0")),
            format if format > newest => Err(BlockError::Newer(format)),
            _ => Ok(reader),
        }
    }

    /// The body of the next block.
    pub fn read(&mut self) -> Result<Vec<u8>, BlockError> {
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
        Ok(body)
    }

    /// Checks that nothing follows.
    pub fn expect_end(&mut self) -> Result<(), BlockError> {
        match self.file.read(&mut [0]).map_err(BlockError::Io)? {
            0 => Ok(()),
            _ => Err(self.damaged("more follows the end")),
        }
    }

    /// The last block's hash, which covers all so far.
    pub fn hash(&self) -> u64 {
        self.hash
    }

    /// The error for damage that has been found just now.
    pub fn damaged(&self, what: &str) -> BlockError {
        BlockError::Damaged(format!("{what}, before byte {}", self.offset))
    }

    fn array<const N: usize>(&mut self) -> Result<[u8; N], BlockError> {
        let mut bytes = [0; N];
        self.fill(&mut bytes).map(|()| bytes)
    }

    fn fill(&mut self, bytes: &mut [u8]) -> Result<(), BlockError> {
        self.offset += bytes.len() as u64;
        self.file.read_exact(bytes).map_err(|error| match error.kind() {
            ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
            _ => BlockError::Io(error),
        })
    }
}
