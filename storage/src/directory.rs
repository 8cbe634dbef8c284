//! The real disk: a locked folder.

use std::{
    fs::{self, DirBuilder, File, OpenOptions, TryLockError},
    io::{self, ErrorKind, Read, Seek, SeekFrom},
    ops::Range,
    os::unix::fs::{DirBuilderExt, FileExt, OpenOptionsExt},
    path::{self, Path, PathBuf},
    sync::Arc,
};

use rustix::fs::{Advice, FallocateFlags, OFlags, fadvise, fallocate, fstatvfs};

use crate::{Disk, Error, Inventory, SECTOR, Write, names};

/// Blocks are taken ahead of need only where their file would fit so many times, so that they never take the room of
/// real data.
const SPARE_ROOM: u64 = 16;

/// A node's data directory. It stays locked against other processes until the last clone is dropped.
#[derive(Clone, Debug)]
pub struct Directory {
    path: PathBuf,
    folder: Arc<File>,
    inventory: Arc<Inventory>,
    segment: Option<(String, Arc<File>)>,
    buffer: Vec<u8>,
}

impl Directory {
    /// Opens the directory, or creates it for its owner alone.
    pub fn open(path: &Path) -> Result<Self, Error> {
        create_durably(path).map_err(|cause| Error::Io {
            action: "create the directory",
            path: path.to_owned(),
            cause,
        })?;
        Self::open_existing(path)
    }

    /// Opens a directory that must be there.
    pub fn open_existing(path: &Path) -> Result<Self, Error> {
        let failed = |action| move |cause| Error::Io { action, path: path.to_owned(), cause };
        let folder = OpenOptions::new().read(true).custom_flags(OFlags::DIRECTORY.bits() as i32).open(path);
        let folder = folder.map_err(failed("open the directory"))?;
        folder.try_lock().map_err(|error| match error {
            TryLockError::WouldBlock => Error::Locked { path: path.to_owned() },
            TryLockError::Error(cause) => failed("lock")(cause),
        })?;
        // The last process may have died between a rename and its sync.
        folder.sync_all().map_err(failed("sync"))?;
        // The process may change its working directory later.
        let path = path::absolute(path).map_err(failed("find"))?;
        let inventory = Inventory::new(&path, &folder.metadata().map_err(failed("find"))?).into();
        Ok(Self { path, folder: Arc::new(folder), inventory, segment: None, buffer: Vec::new() })
    }

    /// Where it is.
    pub fn root(&self) -> &Path {
        &self.path
    }

    /// Its files as they are now. The list follows all changes that are made through it or a clone.
    pub fn take_inventory(&self) -> Result<Arc<Inventory>, Error> {
        crate::disk::list(&mut self.clone())?.iter().for_each(|(name, _)| self.inventory.record(name));
        Ok(self.inventory.clone())
    }

    /// Whether its file system can bypass the page cache. It must have an identity file, to try that on.
    pub fn has_direct_io(&self) -> bool {
        let direct = OFlags::DIRECT.bits() as i32;
        let opened = OpenOptions::new().read(true).custom_flags(direct).open(self.path(names::IDENTITY));
        !opened.is_err_and(|error| error.kind() == ErrorKind::InvalidInput)
    }

    /// Opens a segment for synced writes that bypass the page cache, where the file system can.
    fn open_segment(&self, name: &str) -> io::Result<File> {
        let open = |flags: OFlags| {
            OpenOptions::new().write(true).custom_flags(flags.bits() as i32).open(self.path(name))
        };
        match open(OFlags::DSYNC | OFlags::DIRECT) {
            Err(error) if error.kind() == ErrorKind::InvalidInput => open(OFlags::DSYNC),
            opened => opened,
        }
    }

    /// A buffer that is aligned for direct I/O.
    fn aligned(&mut self, size: usize) -> &mut [u8] {
        self.buffer.resize(self.buffer.len().max(size + SECTOR), 0);
        let start = self.buffer.as_ptr().align_offset(SECTOR);
        &mut self.buffer[start..start + size]
    }

    fn has_room_to_spare(&self, size: usize) -> io::Result<bool> {
        let space = fstatvfs(&*self.folder)?;
        Ok(space.f_bavail.saturating_mul(space.f_frsize) >= SPARE_ROOM * size as u64)
    }
}

/// Creates what is missing of `path`. Each new name is synced, or a power cut could take the lot.
fn create_durably(path: &Path) -> io::Result<()> {
    if path.try_exists()? {
        return Ok(());
    }
    let parent = path.parent().filter(|parent| *parent != Path::new("")).unwrap_or(Path::new("."));
    create_durably(parent)?;
    DirBuilder::new().recursive(true).mode(0o700).create(path)?;
    File::open(parent)?.sync_all()
}

impl Disk for Directory {
    fn path(&self, name: &str) -> PathBuf {
        self.path.join(name)
    }

    fn list(&mut self) -> io::Result<Vec<(String, u64)>> {
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.path)? {
            let entry = entry?;
            match entry.metadata() {
                // Another shard has renamed it since.
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                found => files.push((entry.file_name().to_string_lossy().into_owned(), found?.len())),
            }
        }
        files.sort();
        Ok(files)
    }

    fn read(&mut self, name: &str, offset: usize, limit: usize) -> io::Result<Option<Vec<u8>>> {
        let mut file = match File::open(self.path(name)) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            opened => opened?,
        };
        let mut contents = Vec::with_capacity(limit.min(file.metadata()?.len() as usize));
        file.seek(SeekFrom::Start(offset as u64))?;
        file.take(limit as u64).read_to_end(&mut contents)?;
        Ok(Some(contents))
    }

    fn read_direct(&mut self, name: &str, offset: usize, limit: usize) -> io::Result<Option<Vec<u8>>> {
        let direct =
            OpenOptions::new().read(true).custom_flags(OFlags::DIRECT.bits() as i32).open(self.path(name));
        let file = match direct {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(None),
            Err(error) if error.kind() == ErrorKind::InvalidInput => return self.read(name, offset, limit),
            opened => opened?,
        };
        let end = offset.saturating_add(limit).min(file.metadata()?.len() as usize).max(offset);
        let start = offset - offset % SECTOR;
        let (buffer, mut filled) = (self.aligned((end - start).next_multiple_of(SECTOR)), 0);
        while start + filled < end && filled.is_multiple_of(SECTOR) {
            match file.read_at(&mut buffer[filled..], (start + filled) as u64) {
                Ok(0) => break,
                Ok(count) => filled += count,
                Err(error) if error.kind() == ErrorKind::Interrupted => {}
                Err(error) => return Err(error),
            }
        }
        Ok(Some(buffer.get(offset - start..filled.min(end - start)).unwrap_or_default().to_vec()))
    }

    fn put(&mut self, name: &str, offset: usize, bytes: &[u8], size: usize) -> io::Result<()> {
        self.inventory.change(&[name], || {
            // A draft that was deleted half-way must not be finished with a hole in it.
            let file =
                OpenOptions::new().write(true).create(offset == 0).truncate(false).open(self.path(name))?;
            file.write_all_at(bytes, offset as u64)?;
            file.set_len(size as u64)?;
            file.sync_data()?;
            // Or snapshots would keep a second copy of the state in memory, and take fresh pages for each chunk.
            let _ = fadvise(&file, 0, None, Advice::DontNeed);
            Ok(())
        })
    }

    fn rename(&mut self, from: &str, to: &str) -> io::Result<()> {
        let inner = to.split_once('/').map(|(folder, _)| self.path(folder));
        if let Some(folder) = &inner {
            create_durably(folder)?;
        }
        self.inventory.change(&[from, to], || fs::rename(self.path(from), self.path(to)))?;
        if let Some(folder) = &inner {
            File::open(folder)?.sync_all()?;
        }
        self.folder.sync_all()
    }

    fn link(&mut self, name: &str, second: &str) -> io::Result<()> {
        match fs::hard_link(self.path(name), self.path(second)) {
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Ok(()),
            linked => linked.and_then(|()| self.folder.sync_all()),
        }
    }

    fn folder(&mut self, name: &str) -> io::Result<PathBuf> {
        self.inventory.change(&[name], || create_durably(&self.path(name))).map(|()| self.path(name))
    }

    fn remove(&mut self, name: &str) -> io::Result<()> {
        let path = self.path(name);
        let remove = || if path.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
        match self.inventory.change(&[name], remove) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
            removed => removed.and_then(|()| self.folder.sync_all()),
        }
    }

    fn reserve(&mut self, name: &str, size: usize) {
        if self.has_room_to_spare(size).unwrap_or(false)
            && let Ok(file) = OpenOptions::new().write(true).open(self.path(name))
        {
            let _ = fallocate(&file, FallocateFlags::KEEP_SIZE, 0, size as u64);
        }
    }

    /// Past the page cache, where its pages would stand in the way of the log's direct writes.
    fn zero(&mut self, name: &str, sectors: Range<usize>, size: usize) -> io::Result<()> {
        if !self.has_room_to_spare(size)? {
            return Err(ErrorKind::StorageFull.into());
        }
        if sectors.start == 0 {
            self.put(name, 0, &[], size)?;
        }
        let (file, zeros) = (self.open_segment(name)?, self.aligned(sectors.len()));
        zeros.fill(0);
        file.write_all_at(zeros, sectors.start as u64)
    }

    fn write(&mut self, write: &Write) -> io::Result<()> {
        let name = write.file();
        let file = match self.segment.take() {
            Some((open, file)) if open == name => file,
            _ => Arc::new(self.open_segment(&name)?),
        };
        let aligned = self.aligned(write.size());
        write.encode(aligned);
        file.write_all_at(aligned, write.offset() as u64)?;
        self.segment = Some((name, file));
        Ok(())
    }

    fn sync(&mut self, name: &str) -> io::Result<()> {
        File::open(self.path(name))?.sync_all()
    }
}
