//! The memory that this process may still take.

use std::path::Path;

use candle_core::Device;

/// What the program's code and stacks take of a limit on its address space.
const OWN_ADDRESSES: u64 = 64 << 20;

/// The number after a `label` at the start of a line of a file.
fn number(file: &Path, label: &str) -> Option<u64> {
    let text = std::fs::read_to_string(file).ok()?;
    let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
    rest.split_whitespace().next()?.parse().ok()
}

/// What the limits of Linux leave: those of the process, and of its control groups with all their
/// parents. Cached files count as free.
fn under_limits(root: &Path) -> Option<u64> {
    let groups = std::fs::read_to_string(root.join("proc/self/cgroup")).unwrap_or_default();
    let mut left = Vec::new();
    for (controllers, group) in groups
        .lines()
        .filter_map(|line| line.split_once(':')?.1.split_once(':'))
    {
        let [mount, limit, used] = match controllers {
            "" => ["sys/fs/cgroup", "memory.max", "anon "],
            "memory" => [
                "sys/fs/cgroup/memory",
                "memory.limit_in_bytes",
                "total_rss ",
            ],
            _ => continue,
        };
        for group in Path::new(group.trim_start_matches('/')).ancestors() {
            let folder = root.join(mount).join(group);
            let used = number(&folder.join("memory.stat"), used).unwrap_or(0);
            left.extend(number(&folder.join(limit), "").map(|limit| limit.saturating_sub(used)));
        }
    }
    let own = ["Max address space", "Max data size"]
        .map(|label| number(&root.join("proc/self/limits"), label));
    left.into_iter()
        .chain(
            own.into_iter()
                .flatten()
                .map(|limit| limit.saturating_sub(OWN_ADDRESSES)),
        )
        .min()
}

/// The bytes that are free for each of so many `processes` on this host, and on the device. It is the
/// largest number where none is known.
pub(crate) fn free_memory(device: &Device, processes: usize) -> u64 {
    let mut system = sysinfo::System::new();
    system.refresh_memory();
    let on_host = Some(system.available_memory()).filter(|&bytes| bytes > 0);
    let on_device = match device {
        #[cfg(feature = "cuda")]
        Device::Cuda(cuda) => cuda
            .cuda_stream()
            .context()
            .mem_get_info()
            .ok()
            .map(|(free, _)| free as u64),
        _ => None,
    };
    let all = [
        on_host.map(|bytes| bytes / processes as u64),
        under_limits(Path::new("/")),
        on_device,
    ];
    all.into_iter().flatten().min().unwrap_or(u64::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_tightest_limit_holds_and_cached_files_are_free() -> std::io::Result<()> {
        let root = tempfile::tempdir()?;
        let write = |path: &str, text: &str| {
            let path = root.path().join(path);
            std::fs::create_dir_all(path.parent().unwrap())?;
            std::fs::write(path, text).map(|()| under_limits(root.path()))
        };
        assert_eq!(
            write("proc/self/cgroup", "0::/job/step\n3:memory:/docker/a\n")?,
            None
        );
        assert_eq!(write("sys/fs/cgroup/job/step/memory.max", "max\n")?, None);
        assert_eq!(write("sys/fs/cgroup/job/memory.max", "9000\n")?, Some(9000));
        assert_eq!(
            write("sys/fs/cgroup/job/memory.stat", "anon 1000\nfile 7000\n")?,
            Some(8000)
        );
        assert_eq!(
            write("sys/fs/cgroup/memory/memory.limit_in_bytes", "7000\n")?,
            Some(7000)
        );
        let limits = format!(
            "Max data size  unlimited  unlimited  bytes\nMax address space  {}  unlimited  bytes\n",
            OWN_ADDRESSES + 5
        );
        assert_eq!(write("proc/self/limits", &limits)?, Some(5));
        Ok(())
    }
}
