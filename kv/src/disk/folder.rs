//! A group's folder: its trees, and the `head` file that says which of them counts.
//!
//! That file is [`MAGIC`], the format (`u32`), the tree's number (`u64`, 0 for none), and the XXH3 hash of all that
//! (`u64`). Integers are little-endian.

use std::{
    fs::{self, File},
    io::{self, ErrorKind, Write},
    path::{Path, PathBuf},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use xxhash_rust::xxh3::xxh3_64;

use super::{
    budget::Budget,
    health::{Health, of_read},
    tree::Tree,
};
use crate::image::invalid;

const MAGIC: &[u8; 8] = b"LOGGOSKV";
const FORMAT: u32 = 2;
const HEAD: &str = "head";
const DRAFT: &str = "head.tmp";
const TREE: &str = "tree-";

/// A process uses no number twice. A tree removes its files by their names, and a snapshot can keep it alive until
/// after its folder has been set aside or opened again.
static LAST_TREE: AtomicU64 = AtomicU64::new(0);

pub(super) struct Folder {
    path: PathBuf,
    budget: Arc<Budget>,
}

impl Folder {
    /// Returns it with the tree of its last commit, if there was one. All other trees are removed.
    pub(super) fn open(
        path: &Path,
        budget: Arc<Budget>,
        health: &Health,
    ) -> io::Result<(Self, Option<Arc<Tree>>)> {
        let entries = fs::read_dir(path)?.map(|entry| entry.map(|entry| entry.path()));
        let mut trees = entries.collect::<io::Result<Vec<_>>>()?;
        trees.retain(|path| number_of(path).is_some());
        let number = match fs::read(path.join(HEAD)) {
            Err(error) if error.kind() == ErrorKind::NotFound && trees.is_empty() => {
                write_head(path, 0).map(|()| 0)?
            }
            head => decode_head(&head.map_err(of_read)?)?,
        };
        let open = || Tree::open(path.join(format!("{TREE}{number}")), &budget, health.clone());
        let tree = (number > 0).then(open).transpose()?;
        // A process may have died between renaming the head and syncing that.
        File::open(path)?.sync_all()?;
        for other in trees.iter().filter(|other| number_of(other) != Some(number)) {
            // One that is still being dropped removes its files too. Whatever is left is tried again next time.
            let _ = fs::remove_dir_all(other);
        }
        LAST_TREE.fetch_max(trees.iter().filter_map(|tree| number_of(tree)).fold(number, u64::max), Relaxed);
        Ok((Self { path: path.into(), budget }, tree))
    }

    pub(super) fn budget(&self) -> &Arc<Budget> {
        &self.budget
    }

    /// An empty tree, which does not count yet.
    pub(super) fn create_tree(&self, health: &Health) -> io::Result<Arc<Tree>> {
        let number = LAST_TREE.fetch_add(1, Relaxed) + 1;
        Tree::create(self.path.join(format!("{TREE}{number}")), &self.budget, health.clone())
    }

    /// Makes one of its trees the one that counts.
    pub(super) fn adopt(&self, tree: &Tree) -> io::Result<()> {
        // First, since after an error the head may name it all the same.
        tree.set_kept(true);
        File::open(&self.path)?.sync_all()?;
        write_head(&self.path, number_of(tree.path()).expect("the folder made it"))
    }
}

fn number_of(tree: &Path) -> Option<u64> {
    tree.file_name()?.to_str()?.strip_prefix(TREE)?.parse().ok()
}

fn encode_head(format: u32, number: u64) -> Vec<u8> {
    let body = [&MAGIC[..], &format.to_le_bytes(), &number.to_le_bytes()].concat();
    [&body[..], &xxh3_64(&body).to_le_bytes()].concat()
}

fn decode_head(head: &[u8]) -> io::Result<u64> {
    let fields = || {
        let (format, rest) = head.strip_prefix(MAGIC)?.split_first_chunk()?;
        Some((u32::from_le_bytes(*format), u64::from_le_bytes(*rest.first_chunk()?)))
    };
    match fields().filter(|&(format, number)| encode_head(format, number) == head) {
        Some((FORMAT, number)) => Ok(number),
        Some((format, _)) => {
            let text = format!("it has format version {format}, and this build reads version {FORMAT}");
            Err(io::Error::new(ErrorKind::Unsupported, text))
        }
        None => Err(invalid("its head fails its checksum")),
    }
}

fn write_head(folder: &Path, number: u64) -> io::Result<()> {
    let mut draft = File::create(folder.join(DRAFT))?;
    draft.write_all(&encode_head(FORMAT, number))?;
    draft.sync_all()?;
    fs::rename(folder.join(DRAFT), folder.join(HEAD))?;
    File::open(folder)?.sync_all()
}
