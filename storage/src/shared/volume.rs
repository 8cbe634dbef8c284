//! Calls on a volume, as steps of a future, with errors that name the file.

use std::{io, path::PathBuf, sync::Arc};

use futures_lite::future::yield_now;
use loggos_core::Incarnation;

use super::{Sectors, VolumeIo};
use crate::{
    Error, SECTOR,
    codec::{Malformed, Reader},
    header,
};

/// The most bytes that are read of a label or a manifest.
const WHOLE_FILE: usize = 64 << 20;

/// One entry of `--disks`: a place where a disk should be.
#[derive(Clone, Debug)]
pub struct Volume(pub Arc<dyn VolumeIo>);

/// One shard's files on one disk. They are in a folder that is named after the disk, so every call fails
/// once another has taken its place.
#[derive(Clone, Debug)]
pub struct ShardVolume {
    /// Where the disk is.
    pub volume: Volume,
    /// Which it is.
    pub disk: Incarnation,
    /// The shard.
    pub shard: u16,
}

impl Volume {
    /// How to name it to an operator.
    pub fn path(&self) -> PathBuf {
        self.0.path("")
    }

    pub(super) async fn call<T>(
        &self,
        action: &'static str,
        name: &str,
        call: impl FnOnce(&dyn VolumeIo, &str) -> io::Result<T>,
    ) -> Result<T, Error> {
        yield_now().await;
        call(&*self.0, name).map_err(|cause| Error::Io { action, path: self.0.path(name), cause })
    }

    pub(super) async fn list(&self, folder: &str) -> Result<Vec<String>, Error> {
        self.call("list", folder, |volume, folder| volume.list(folder)).await
    }

    pub(super) async fn size(&self, name: &str) -> Result<usize, Error> {
        self.call("find", name, |volume, name| volume.size(name)).await
    }

    pub(super) async fn read(&self, name: &str, offset: usize, length: usize) -> Result<Sectors, Error> {
        let whole = length.next_multiple_of(SECTOR);
        let read = |volume: &dyn VolumeIo, name: &str| {
            volume.read(name, offset, whole)?.ok_or(io::ErrorKind::NotFound.into())
        };
        let mut bytes = self.call("read", name, read).await?;
        bytes.resize(bytes.len().min(length), 0);
        Ok(bytes)
    }

    pub(super) async fn create(&self, name: &str, bytes: &Sectors) -> Result<(), Error> {
        self.call("write", name, |volume, name| volume.create(name, bytes)).await
    }

    pub(super) async fn append(&self, name: &str, offset: usize, bytes: &Sectors) -> Result<(), Error> {
        self.call("write", name, |volume, name| volume.append(name, offset, bytes)).await
    }

    pub(super) async fn remove(&self, name: &str) -> Result<(), Error> {
        self.call("remove", name, |volume, name| volume.remove(name)).await
    }

    /// Makes a small file, in the wrapping that all formats share.
    pub(super) async fn put(
        &self,
        name: &str,
        magic: &[u8; 8],
        format: u32,
        body: &[u8],
    ) -> Result<(), Error> {
        let mut bytes = Sectors::new();
        bytes.extend_from_slice(&header::wrap(magic, format, body));
        bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
        self.create(name, &bytes).await
    }

    /// Decodes such a file, if it is there.
    pub(super) async fn get<T>(
        &self,
        name: &str,
        magic: &[u8; 8],
        decode: impl FnOnce(&mut Reader<'_>, u32) -> Result<T, Malformed>,
    ) -> Result<Option<T>, Error> {
        let bytes = self.call("read", name, |volume, name| volume.read(name, 0, WHOLE_FILE)).await?;
        bytes.map(|bytes| header::unwrap_at(&self.0.path(name), magic, &bytes, decode)).transpose()
    }

    pub(super) fn damaged(&self, name: &str, reason: impl Into<String>) -> Error {
        Error::Damaged { path: self.0.path(name), reason: reason.into() }
    }

    /// The error for a disk that must not be used.
    pub fn unfit(&self, reason: impl Into<String>) -> Error {
        Error::Unfit { path: self.path(), reason: reason.into() }
    }
}
