//! Which file each name in a data directory stands for, so that a change by anyone else shows.

use std::{
    collections::BTreeMap,
    fs::{self, File, Metadata},
    io::{self, ErrorKind, Read},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    sync::{Mutex, MutexGuard, PoisonError},
    time::SystemTime,
};

use crate::{
    SECTOR,
    names::{self, Kind},
};

/// The files that a restart would need. It holds none of them open, nor the directory's lock.
#[derive(Debug)]
pub struct Inventory {
    path: PathBuf,
    folder: Fingerprint,
    files: Mutex<BTreeMap<String, Fingerprint>>,
}

/// A file, or the whole directory, is not what the node left there.
#[derive(Clone, Debug, thiserror::Error)]
#[error(
    "{} {what} while the node was running, so a restart could miss acknowledged writes. Put it back if \
     you can. Otherwise start the node with an empty directory and --join",
    path.display()
)]
pub struct Displaced {
    path: PathBuf,
    what: String,
    may_pass: bool,
}

impl Displaced {
    /// Whether the next check may well succeed: the look-up itself has failed, or a state machine may be making its
    /// folder anew.
    pub fn may_pass(&self) -> bool {
        self.may_pass
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Fingerprint {
    /// A new file may get the inode of a deleted one, but not its time of birth.
    file: (u64, u64, Option<SystemTime>),
    /// Its size, unless it is a folder.
    size: Option<u64>,
    /// If it is never written again: when it last was, and its [`head`].
    contents: Option<(SystemTime, u32)>,
}

impl Fingerprint {
    fn of(found: &Metadata) -> Self {
        let file = (found.dev(), found.ino(), found.created().ok());
        Self { file, size: found.is_file().then_some(found.len()), contents: None }
    }

    /// A folder that `is_lent` to a state machine is that machine's to replace.
    fn compare(self, path: &Path, is_lent: bool) -> Result<(), Displaced> {
        let change = |found: Metadata| {
            let Self { file, size, .. } = Self::of(&found);
            // A new time alone, as from `touch`, is no change.
            let is_rewritten = match self.contents {
                Some((time, old)) if found.modified()? != time => size != self.size || head(path)? != old,
                _ => false,
            };
            let is_replaced = file != self.file && !is_lent;
            let changed = (size < self.size || is_rewritten).then_some("was changed");
            Ok(is_replaced.then_some("was replaced or unmounted").or(changed))
        };
        let (what, may_pass) = match fs::metadata(path).and_then(change) {
            Ok(None) => return Ok(()),
            Ok(Some(what)) => (what.into(), false),
            Err(error) if error.kind() == ErrorKind::NotFound => {
                ("was deleted, moved or unmounted".into(), is_lent)
            }
            Err(error) => (format!("has become unreachable ({error})"), true),
        };
        Err(Displaced { path: path.into(), what, may_pass })
    }
}

/// A checksum of a file's start, whose header tells it from any other version of it.
fn head(path: &Path) -> io::Result<u32> {
    let mut start = Vec::new();
    File::open(path)?.take(SECTOR as u64).read_to_end(&mut start)?;
    Ok(crc32c::crc32c(&start))
}

impl Inventory {
    /// An empty one for the `folder` that was opened at `path`.
    pub(crate) fn new(path: &Path, folder: &Metadata) -> Self {
        Self { path: path.into(), folder: Fingerprint::of(folder), files: Mutex::default() }
    }

    /// Lists a file as it is now, if it is there and a restart would need it.
    pub(crate) fn record(&self, name: &str) {
        if let Some(kind) = names::kind(name).filter(|&kind| kind != Kind::Draft)
            && let Ok(found) = fs::metadata(self.path.join(name))
        {
            let modified =
                found.modified().ok().filter(|_| found.is_file() && !matches!(kind, Kind::Segment(..)));
            let contents = modified.and_then(|time| Some((time, head(&self.path.join(name)).ok()?)));
            self.files().insert(name.into(), Fingerprint { contents, ..Fingerprint::of(&found) });
        }
    }

    /// Lets the node's own `change` to these files pass.
    pub(crate) fn change<T>(&self, names: &[&str], change: impl FnOnce() -> io::Result<T>) -> io::Result<T> {
        for &name in names {
            self.files().remove(name);
        }
        let result = change();
        names.iter().for_each(|name| self.record(name));
        result
    }

    /// Looks each file up by its path, as a restart would. It blocks on the disk.
    pub fn check(&self) -> Result<(), Displaced> {
        self.folder.compare(&self.path, false)?;
        let compare =
            |name: &str, known: Fingerprint| known.compare(&self.path.join(name), known.size.is_none());
        let listed = self.files().clone();
        for (name, _) in listed.iter().filter(|&(name, &known)| compare(name, known).is_err()) {
            // The node may have been changing it. While the list is locked, it cannot begin to.
            let files = self.files();
            files.get(name).map_or(Ok(()), |&known| compare(name, known))?;
        }
        Ok(())
    }

    fn files(&self) -> MutexGuard<'_, BTreeMap<String, Fingerprint>> {
        self.files.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Directory, Disk};

    const SEGMENT: &str = "shard-0-0000000001.wal";

    /// What a check says after `harm` has been done to a directory that the node has been at work in.
    fn verdict(harm: fn(&Path) -> io::Result<()>) -> String {
        let scratch = tempfile::tempdir().unwrap();
        let path = scratch.path().join("data");
        let mut directory = Directory::open(&path).unwrap();
        directory.put("identity", 0, b"old", 3).unwrap();
        let inventory = directory.take_inventory().unwrap();
        for name in [SEGMENT, "group-0.snapshot", "group-0.snapshot", "group-1.snapshot"] {
            directory.put("spill-0-1.tmp", 0, b"new", 3).unwrap();
            directory.rename("spill-0-1.tmp", name).unwrap();
        }
        directory.folder("state-0-0").and_then(|_| directory.remove("group-1.snapshot")).unwrap();
        inventory.check().unwrap();
        harm(&path).unwrap();
        let said = inventory.check().err().map(|error| error.to_string()).unwrap_or_default();
        said.trim_start_matches(scratch.path().to_str().unwrap()).split(" while").next().unwrap().into()
    }

    fn touch(path: &Path) -> io::Result<()> {
        File::open(path)?.set_modified(SystemTime::UNIX_EPOCH)
    }

    #[test]
    fn d8_whatever_a_restart_would_miss_is_noticed() {
        assert_eq!(
            verdict(|path| fs::write(path.join("identity"), "odd").and(touch(&path.join("identity")))),
            "/data/identity was changed"
        );
        let gone = "was deleted, moved or unmounted";
        assert_eq!(verdict(|path| fs::remove_dir_all(path)), format!("/data {gone}"));
        assert_eq!(verdict(|path| fs::remove_file(path.join(SEGMENT))), format!("/data/{SEGMENT} {gone}"));
        assert_eq!(verdict(|path| fs::remove_dir(path.join("state-0-0"))), format!("/data/state-0-0 {gone}"));
        assert_eq!(verdict(|path| fs::write(path.join(SEGMENT), "")), format!("/data/{SEGMENT} was changed"));
        assert_eq!(
            verdict(|path| fs::rename(path, path.with_extension("old")).and_then(|()| fs::create_dir(path))),
            "/data was replaced or unmounted"
        );
        assert_eq!(
            verdict(|path| fs::write(path.join("copy"), "old")
                .and(fs::rename(path.join("copy"), path.join("identity")))),
            "/data/identity was replaced or unmounted"
        );
    }

    #[test]
    fn what_a_restart_would_not_miss_is_let_be() {
        assert_eq!(verdict(|path| fs::write(path.join("notes.txt"), "mine")), "");
        assert_eq!(verdict(|path| touch(&path.join("identity"))), "");
        assert_eq!(
            verdict(|path| fs::remove_dir(path.join("state-0-0")).and(fs::create_dir(path.join("state-0-0")))),
            ""
        );
        assert_eq!(verdict(|path| fs::hard_link(path.join("identity"), path.with_extension("link"))), "");
    }
}
