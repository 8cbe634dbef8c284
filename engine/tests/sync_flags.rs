//! The log's writes are durable only because its file is opened with `O_DSYNC`. No test that kills a process
//! can tell, since the page cache outlives it, so this one asks the kernel.

use std::{fs, path::Path};

use loggos::{Error, Io, block_on, testing::TestCluster};
use loggos_kv::{Kv, Store};

/// `O_DSYNC`, as `/proc` shows it. rustix's `OFlags::DSYNC` is what the engine passes, so it is not used
/// here.
const O_DSYNC: u32 = 0o10000;
const O_ACCMODE: u32 = 0o3;

/// The flags of each descriptor by which this process can write a segment in `dir`.
fn segment_flags(dir: &Path) -> Vec<u32> {
    let flags = |entry: fs::DirEntry| {
        let file = fs::read_link(entry.path()).ok()?;
        if !file.starts_with(dir) || file.extension()? != "wal" {
            return None;
        }
        let info = fs::read_to_string(Path::new("/proc/self/fdinfo").join(entry.file_name())).ok()?;
        let octal = info.lines().find_map(|line| line.strip_prefix("flags:")).unwrap();
        Some(u32::from_str_radix(octal.trim(), 8).unwrap())
    };
    let all = fs::read_dir("/proc/self/fd").unwrap().flatten().filter_map(flags);
    all.filter(|flags| flags & O_ACCMODE != 0).collect()
}

fn assert_log_is_synced(io: Io) -> Result<(), Error> {
    let cluster = TestCluster::start_with(1, move |node| node.io(io).start(|_| Store::default()))?;
    block_on(Kv::new(cluster.client()).put("key", "value")).unwrap();
    let flags = segment_flags(&cluster.dir(0).canonicalize().unwrap());
    assert!(!flags.is_empty(), "no segment is open for writing");
    assert!(flags.iter().all(|flags| flags & O_DSYNC != 0), "a segment is open without O_DSYNC: {flags:?}");
    Ok(())
}

#[test]
fn the_portable_driver_opens_the_log_with_o_dsync() {
    assert_log_is_synced(Io::Portable).unwrap();
}

#[test]
fn the_uring_driver_opens_the_log_with_o_dsync() {
    match assert_log_is_synced(Io::Uring) {
        Err(Error::Uring(cause)) => eprintln!("not checked, since this machine has no io_uring: {cause}"),
        checked => checked.unwrap(),
    }
}
