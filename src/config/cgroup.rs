//! The memory limit of the container or service that this process runs in, and the budget that suits it.

use std::path::Path;

const MIB: u64 = 1 << 20;

/// What the process may take in all for a budget of `memory`, apart from connections and the disk's index.
pub(crate) fn resident_bound(memory: u64) -> u64 {
    memory.saturating_add(memory / 10 + 32 * MIB)
}

/// A quarter of `limit` is left for connections and their socket buffers, which the kernel charges too.
pub(super) fn budget_within(limit: u64) -> u64 {
    let budget = (limit / 4 * 3).saturating_sub(resident_bound(0)) / 11 * 10;
    (budget.max(limit / 16) / MIB).max(1) * MIB
}

/// The lowest limit on this process's cgroup and those above it, in version 1 or 2. Past `memory.high` a process is
/// not killed, but is slowed to a crawl.
pub(super) fn memory_limit(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, files): (_, &[_]) = match controllers {
            "" => ("/sys/fs/cgroup", &["memory.max", "memory.high"]),
            _ if controllers.split(',').any(|name| name == "memory") => {
                ("/sys/fs/cgroup/memory", &["memory.limit_in_bytes"])
            }
            _ => return None,
        };
        // A container may see its own group at the root, whatever the line calls it.
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        let paths = groups.flat_map(|group| files.iter().map(move |file| Path::new(root).join(group).join(file)));
        paths.filter_map(|path| read(&path)?.trim().parse::<u64>().ok()).min()
    };
    read(Path::new("/proc/self/cgroup"))?.lines().filter_map(limit_of).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, files: &[(&str, &str)]) -> Option<u64> {
        memory_limit(|path| match path.strip_prefix("/sys/fs/cgroup") {
            Ok(path) => files.iter().find(|(name, _)| path == Path::new(name)).map(|(_, text)| text.to_string()),
            Err(_) => Some(groups.into()),
        })
    }

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_holds() {
        let files = [("a/memory.max", "500\n"), ("a/b/memory.max", "max\n"), ("a/b/c/memory.max", "700\n")];
        assert_eq!(limit("0::/a/b/c\n", &files), Some(500));
        assert_eq!(limit("0::/other\n", &files), None);
        assert_eq!(limit("0::/\n", &[("memory.max", "9\n")]), Some(9));
        assert_eq!(limit("0::/a/b\n", &[files[0], ("a/b/memory.high", "400\n"), ("memory.high", "max\n")]), Some(400));
        let first_version = [("memory/memory.limit_in_bytes", "300\n")];
        assert_eq!(limit("5:cpu,cpuacct:/docker/x\n4:memory:/docker/x\n", &first_version), Some(300));
        assert_eq!(limit("nonsense", &files), None);
    }

    #[test]
    fn the_budget_keeps_the_process_within_the_limit() {
        assert_eq!([1, 64, 128, 256].map(|limit| budget_within(limit * MIB) / MIB), [1, 14, 58, 145]);
        for limit in (36..4096).map(|limit| limit * MIB).chain([u64::MAX]) {
            assert!(resident_bound(budget_within(limit)) <= limit);
        }
    }
}
