//! How much memory this process may use: the machine's, or less in a cgroup with a limit.

use std::fs;
use std::path::Path;

/// cgroup v2 and v1: the controller's name in `/proc/self/cgroup`, its mount, the files of its limit
/// and its use, and the prefix of the totals in `memory.stat`.
const HIERARCHIES: [(&str, &str, &[&str], &str, &str); 2] = [
    ("", "sys/fs/cgroup", &["memory.max", "memory.high"], "memory.current", ""),
    (
        "memory",
        "sys/fs/cgroup/memory",
        &["memory.limit_in_bytes"],
        "memory.usage_in_bytes",
        "total_",
    ),
];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Memory {
    pub total: u64,
    /// Free, or held only by the page cache.
    pub available: u64,
}

impl Memory {
    /// None where the system does not say.
    pub fn now() -> Option<Self> {
        Self::read(Path::new("/"))
    }

    /// What can be taken before less than a tenth is left. Negative once less is.
    pub fn spare(self) -> i64 {
        self.available as i64 - self.total as i64 / 10
    }

    fn read(root: &Path) -> Option<Self> {
        let info = fs::read_to_string(root.join("proc/meminfo")).ok()?;
        let kibibytes = |name| Some(field(&info, name)? << 10);
        let mut memory =
            Self { total: kibibytes("MemTotal:")?, available: kibibytes("MemAvailable:")? };
        let own = fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
        for (controller, mount, limits, usage, prefix) in HIERARCHIES {
            let Some(group) = group_of(&own, controller) else { continue };
            // A container may see its own group at the top of the mount, under whatever name.
            for group in Path::new(group.trim_start_matches('/')).ancestors() {
                let dir = root.join(mount).join(group);
                let text = |name: &str| fs::read_to_string(dir.join(name)).unwrap_or_default();
                let number = |name: &str| text(name).trim().parse::<u64>().ok();
                let Some(limit) = limits.iter().filter_map(|name| number(name)).min() else {
                    continue;
                };
                let stat = text("memory.stat");
                let cached = ["active_file", "inactive_file"]
                    .map(|name| field(&stat, &format!("{prefix}{name}")));
                let used =
                    number(usage).unwrap_or(0).saturating_sub(cached.into_iter().flatten().sum());
                memory.total = memory.total.min(limit);
                memory.available = memory.available.min(limit.saturating_sub(used));
            }
        }
        Some(memory)
    }
}

fn group_of<'a>(own: &'a str, controller: &str) -> Option<&'a str> {
    own.lines().find_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        controllers.split(',').any(|name| name == controller).then_some(group)
    })
}

/// The number on the line that starts with this word.
fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        words.next().filter(|&word| word == name).and(words.next())?.parse().ok()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    fn memory_with(files: &[(&str, &str)]) -> Option<(u64, u64)> {
        let root = tempfile::tempdir().unwrap();
        let machine =
            ("proc/meminfo", "MemTotal:  1000 kB\nMemFree:  10 kB\nMemAvailable:  500 kB\n");
        for (name, text) in files.iter().chain([&machine]) {
            let path = root.path().join(name);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        Memory::read(root.path()).map(|memory| (memory.total, memory.available))
    }

    #[test]
    fn without_a_limit_it_is_the_machine_s() {
        let unlimited = [("proc/self/cgroup", "0::/a\n"), ("sys/fs/cgroup/a/memory.max", "max\n")];
        assert_eq!(memory_with(&unlimited), Some((1_024_000, 512_000)));
    }

    #[test]
    fn the_limit_of_a_group_above_counts_and_its_page_cache_is_available() {
        let files = [
            ("proc/self/cgroup", "0::/a/b\n"),
            ("sys/fs/cgroup/a/b/memory.max", "max\n"),
            ("sys/fs/cgroup/a/memory.max", "9000\n"),
            ("sys/fs/cgroup/a/memory.high", "8000\n"),
            ("sys/fs/cgroup/a/memory.current", "7000\n"),
            ("sys/fs/cgroup/a/memory.stat", "anon 4000\ninactive_file 1000\nactive_file 2000\n"),
        ];
        assert_eq!(memory_with(&files), Some((8000, 4000)));
    }

    #[test]
    fn a_container_under_cgroup_v1_finds_its_group_at_the_top() {
        let files = [
            ("proc/self/cgroup", "5:cpu,cpuacct:/docker/1\n4:memory:/docker/1\n"),
            ("sys/fs/cgroup/memory/memory.limit_in_bytes", "8000\n"),
            ("sys/fs/cgroup/memory/memory.usage_in_bytes", "7000\n"),
            ("sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 500\n"),
        ];
        assert_eq!(memory_with(&files), Some((8000, 1500)));
    }
}
