//! Cutting a stream of bytes back into frames.

use bytes::Bytes;

use crate::{
    FrameError,
    archive::Buffer,
    codec::{PREFIX, check_prefix},
};

/// Gathers each frame of one stream into an aligned buffer of its own.
#[derive(Debug, Default)]
pub struct Reassembler {
    prefix: Vec<u8>,
    frame: Option<(Buffer, usize)>,
}

impl Reassembler {
    /// The size of the frame that is being gathered.
    pub fn buffered(&self) -> usize {
        self.frame.as_ref().map_or(0, |(_, length)| *length)
    }

    /// Takes the next bytes of the stream, and gives `emit` each frame that they complete.
    /// After an error the stream is of no more use.
    pub fn push(&mut self, mut bytes: &[u8], mut emit: impl FnMut(Bytes)) -> Result<(), FrameError> {
        loop {
            let (mut buffer, length) = match self.frame.take() {
                Some(frame) => frame,
                None => {
                    self.prefix.extend_from_slice(take(&mut bytes, PREFIX - self.prefix.len()));
                    let Ok(prefix) = self.prefix[..].try_into() else { return Ok(()) };
                    let (length, _) = check_prefix(prefix)?;
                    let mut buffer = Buffer::with_capacity(length);
                    buffer.extend_from_slice(&prefix);
                    self.prefix.clear();
                    (buffer, length)
                }
            };
            buffer.extend_from_slice(take(&mut bytes, length - buffer.len()));
            if buffer.len() < length {
                self.frame = Some((buffer, length));
                return Ok(());
            }
            emit(Bytes::from_owner(buffer));
        }
    }
}

fn take<'a>(bytes: &mut &'a [u8], most: usize) -> &'a [u8] {
    let taken;
    (taken, *bytes) = bytes.split_at(most.min(bytes.len()));
    taken
}
