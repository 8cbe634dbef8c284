//! The limits that a container, or any other control group, sets on this process.

use std::{
    fs,
    path::{Path, PathBuf},
};

use loggos_core::limits::{DEFAULT_QUOTA, MIB};

/// What a shard can need besides its state, with all its queues full.
const SHARD_BYTES: u64 = 400 * MIB as u64;
/// cgroup v1 shows the lack of a limit as a number near 2⁶³.
const UNLIMITED: u64 = 1 << 62;

/// The tightest limits of the process's control group and of those above it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Container {
    /// The cores' worth of time that it may use.
    pub(crate) cores: Option<f64>,
    pub(crate) memory: Option<u64>,
}

impl Container {
    /// Reads them from `proc` and the control groups' files under `root`. What cannot be read sets no limit.
    pub(crate) fn read(root: &Path) -> Self {
        let cores = |folder: &PathBuf| {
            let [quota, period] = match numbers(folder, "cpu.max")[..] {
                [quota, period] => [quota, period],
                _ => [
                    *numbers(folder, "cpu.cfs_quota_us").first()?,
                    *numbers(folder, "cpu.cfs_period_us").first()?,
                ],
            };
            (period > 0).then(|| quota as f64 / period as f64)
        };
        let memory = |folder: &PathBuf| {
            ["memory.max", "memory.high", "memory.limit_in_bytes"].map(|name| numbers(folder, name)).concat()
        };
        Self {
            cores: folders(root, "cpu").iter().filter_map(cores).reduce(f64::min),
            memory: folders(root, "memory").iter().flat_map(memory).filter(|&bytes| bytes < UNLIMITED).min(),
        }
    }

    /// One node's share, if so many run in it.
    pub(crate) fn share(self, nodes: usize) -> Self {
        Self {
            cores: self.cores.map(|cores| cores / nodes as f64),
            memory: self.memory.map(|bytes| bytes / nodes as u64),
        }
    }

    /// The most shards that fit. They leave over half of the memory to the data.
    pub(crate) fn shards(self) -> usize {
        let by_memory = self.memory.map(|bytes| (bytes / (2 * SHARD_BYTES)) as usize);
        self.cores.map(|cores| cores as usize).into_iter().chain(by_memory).min().unwrap_or(usize::MAX).max(1)
    }

    /// The largest quota that fits beside so many shards, if the memory is limited. While a snapshot is taken,
    /// a state can need twice its size. A very small container is taken never to see all queues full.
    pub(crate) fn largest_quota(self, shards: u16) -> Option<u64> {
        self.memory.map(|bytes| (bytes.saturating_sub(u64::from(shards) * SHARD_BYTES) / 2).max(bytes / 8))
    }

    /// The quota, unless an operator says otherwise.
    pub(crate) fn default_quota(self, shards: u16) -> u64 {
        self.largest_quota(shards).map_or(DEFAULT_QUOTA, |largest| largest.min(DEFAULT_QUOTA))
    }
}

/// The numbers that a file starts with. `max` and `-1`, which mean no limit, are none.
fn numbers(folder: &Path, name: &str) -> Vec<u64> {
    let text = fs::read_to_string(folder.join(name)).unwrap_or_default();
    text.split_whitespace().map_while(|word| word.parse().ok()).collect()
}

/// The folder of the process's group for one controller, and those above it as far as they are mounted.
fn folders(root: &Path, controller: &str) -> Vec<PathBuf> {
    let [groups, mounts] = ["cgroup", "mountinfo"].map(|name| {
        String::from_utf8_lossy(&fs::read(root.join("proc/self").join(name)).unwrap_or_default()).into_owned()
    });
    let lists_it = |list: &str| list.split(',').any(|name| name == controller);
    let groups = || groups.lines().filter_map(|line| line.split_once(':')?.1.split_once(':'));
    // On a machine with both versions, a controller is in version 2 only if it is not in version 1.
    let first = groups().find(|(controllers, _)| lists_it(controllers));
    let Some((_, group)) = first.or_else(|| groups().find(|(controllers, _)| controllers.is_empty())) else {
        return Vec::new();
    };
    let mounted = |line: &str| {
        let (fields, about) = line.split_once(" - ")?;
        let [fields, about] = [fields, about].map(|part| Vec::from_iter(part.split(' ')));
        let is_it = match about[..] {
            ["cgroup", _, options] => first.is_some() && lists_it(options),
            ["cgroup2", ..] => first.is_none(),
            _ => false,
        };
        let [top, point] = [fields.get(3)?, fields.get(4)?].map(|path| unescape(path));
        let below = Path::new(group).strip_prefix(top).ok().filter(|_| is_it)?;
        Some(Vec::from_iter(
            below.ancestors().map(|path| root.join(point.trim_start_matches('/')).join(path)),
        ))
    };
    mounts.lines().find_map(mounted).unwrap_or_default()
}

/// A path as it is before `mountinfo` shows it.
fn unescape(path: &str) -> String {
    path.replace(r"\040", " ").replace(r"\011", "\t").replace(r"\012", "\n").replace(r"\134", r"\")
}

#[cfg(test)]
mod tests {
    use super::*;

    const GIB: u64 = 1 << 30;
    const V2: &str = "31 25 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw,nsdelegate";

    fn read(groups: &str, mounts: &str, files: &[(&str, &str)]) -> (Option<f64>, Option<u64>) {
        let root = tempfile::tempdir().unwrap();
        let own = [("proc/self/cgroup".into(), groups), ("proc/self/mountinfo".into(), mounts)];
        for (name, text) in
            files.iter().map(|(name, text)| (format!("sys/fs/cgroup/{name}"), *text)).chain(own)
        {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).and_then(|()| fs::write(path, text)).unwrap();
        }
        let Container { cores, memory } = Container::read(root.path());
        (cores, memory)
    }

    #[test]
    fn p11_under_version_2_the_tightest_limit_on_the_way_up_counts() {
        let files = [
            ("pod/app/cpu.max", "max 100000\n"),
            ("pod/app/memory.max", "2147483648\n"),
            ("pod/cpu.max", "150000 100000\n"),
            ("pod/memory.max", "max\n"),
            ("pod/memory.high", "1073741824\n"),
            ("other/memory.max", "4096\n"),
        ];
        assert_eq!(read("0::/pod/app\n", V2, &files), (Some(1.5), Some(GIB)));
        assert_eq!(read("0::/\n", V2, &[("memory.max", "1073741824")]), (None, Some(GIB)));
        assert_eq!(read("0::/\n", V2, &files), (None, None));
        assert_eq!(read("nonsense", "- -", &files), (None, None));
    }

    #[test]
    fn p11_under_version_1_a_container_sees_its_own_group_at_the_top() {
        let groups = "5:cpuset:/\n4:cpu,cpuacct:/docker/a b\n3:memory:/docker/a b\n0::/\n";
        let mounts = r"1 0 0:1 / /sys/fs/cgroup/unified rw - cgroup2 cgroup2 rw
2 0 0:2 / /sys/fs/cgroup/cpuset ro - cgroup cgroup rw,cpuset
3 0 0:3 /docker/a\040b /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct
4 0 0:4 /docker/a\040b /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory";
        for (quota, memory, expected) in
            [("200000", "1073741824", (Some(2.0), Some(GIB))), ("-1", "9223372036854771712", (None, None))]
        {
            let files = [
                ("cpu,cpuacct/cpu.cfs_quota_us", quota),
                ("cpu,cpuacct/cpu.cfs_period_us", "100000"),
                ("memory/memory.limit_in_bytes", memory),
            ];
            assert_eq!(read(groups, mounts, &files), expected);
        }
    }

    #[test]
    fn p11_the_default_shards_and_quota_fit_the_limits() {
        for (cores, mebibytes, expected) in [
            (0.5, 256, (1, 32)),
            (2.5, 1024, (1, 312)),
            (2.5, 4096, (2, 1648)),
            (64.0, 4096, (5, 1048)),
            (4.0, 65_536, (4, 4096)),
        ] {
            let container = Container { cores: Some(cores), memory: Some(mebibytes << 20) };
            assert_eq!(
                (container.shards(), container.default_quota(container.shards() as u16) >> 20),
                expected
            );
        }
        assert_eq!(Container::default().default_quota(1), DEFAULT_QUOTA);
    }
}
