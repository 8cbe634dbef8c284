//! Reading a frozen state in chunks of bounded size.

use std::io::{self, Read};

use loggos_core::GroupId;
use loggos_storage::Error;

use crate::background;

/// A frozen state, as it is being read.
pub(crate) struct ChunkReader {
    source: Box<dyn Read + Send>,
    group: GroupId,
    chunk_bytes: usize,
}

impl ChunkReader {
    pub(crate) fn new(source: Box<dyn Read + Send>, group: GroupId, chunk_bytes: usize) -> Self {
        Self { source, group, chunk_bytes }
    }

    /// The next chunk, and whether it is the last.
    fn read(&mut self) -> Result<(Vec<u8>, bool), Error> {
        let mut chunk = Vec::with_capacity(self.chunk_bytes);
        let read = (&mut self.source).take(self.chunk_bytes as u64).read_to_end(&mut chunk);
        let path = format!("group {}", self.group).into();
        let count = read.map_err(|cause| Error::Io { action: "take a snapshot of", path, cause })?;
        Ok((chunk, count < self.chunk_bytes))
    }
}

impl Drop for ChunkReader {
    /// One that is given up may be the last holder of a whole state.
    fn drop(&mut self) {
        background::free(std::mem::replace(&mut self.source, Box::new(io::empty())));
    }
}

/// The next chunk. The reader is dropped with the last.
pub(crate) fn next_chunk(image: &mut Option<ChunkReader>) -> Result<Vec<u8>, Error> {
    let (chunk, is_last) = image.as_mut().expect("an image is not read past its end").read()?;
    image.take_if(|_| is_last);
    Ok(chunk)
}
