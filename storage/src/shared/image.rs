//! A group's snapshot on a shared disk. It counts only once a manifest lists it, with its size.

use std::io::Read;

use loggos_core::{GroupId, Slot};

use super::{LogId, Saved, Sectors, ShardVolume, block};
use crate::Error;

impl ShardVolume {
    /// Writes the state of `group` as of `slot`, in synced blocks of `chunk` bytes, while `log` is the last.
    pub async fn save(
        &self,
        log: LogId,
        (group, slot): (GroupId, Slot),
        mut state: impl Read,
        chunk: usize,
    ) -> Result<Saved, Error> {
        let (name, mut size, mut bytes) = (self.snapshot(log, group), 0, Vec::with_capacity(chunk));
        let written = async {
            self.volume.create(&name, &Sectors::new()).await?;
            loop {
                bytes.clear();
                let read = (&mut state).take(chunk as u64).read_to_end(&mut bytes);
                let path = format!("group {group}").into();
                if read.map_err(|cause| Error::Io { action: "take a snapshot of", path, cause })? == 0 {
                    return Ok(Saved { slot, log, size });
                }
                let block = block::encode(&name, size, bytes.len(), |body| body.copy_from_slice(&bytes));
                self.volume.append(&name, size, &block).await?;
                size += block.len();
            }
        };
        let written = written.await;
        if written.is_err() {
            // It may be what fills the disk. If this fails too, a later sweep has it.
            let _ = self.volume.remove(&name).await;
        }
        written
    }

    /// The state in a snapshot, all of which has passed its checksums.
    pub async fn fetch(&self, group: GroupId, saved: Saved, chunk: usize) -> Result<Vec<u8>, Error> {
        let (name, mut offset, mut state) = (self.snapshot(saved.log, group), 0, Vec::new());
        let mut take = |body: &[u8]| {
            state.extend_from_slice(body);
            Ok(())
        };
        while block::read(&self.volume, (&name, saved.size), &mut offset, 4 * chunk, &mut take).await? {}
        if offset != saved.size {
            return Err(self.volume.damaged(&name, format!("the block at byte {offset} is not whole")));
        }
        Ok(state)
    }
}
