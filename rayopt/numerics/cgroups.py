"""The limits that Linux control groups put on this process, as in a container or a Slurm job.

A limit may sit on any group above the process's own: Kubernetes puts one on the pod, and Slurm on
the job. `system` is the folder that holds /proc and /sys.
"""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath


def memory_limits(system: Path) -> Iterator[int]:
    """Yield every limit on memory, in bytes."""
    for group in _groups(system, "memory"):
        # Above memory.high a process is not killed, but it is slowed to a standstill.
        for name in ("memory.max", "memory.high", "memory.limit_in_bytes"):
            yield from _counts(_text(group / name))
        # Version 1 also tells of the groups above, which a container cannot see.
        for line in _text(group / "memory.stat").splitlines():
            if line.startswith("hierarchical_memory_limit "):
                yield from _counts(line)


def cpu_quotas(system: Path) -> Iterator[float]:
    """Yield every quota of processor time, in cores."""
    for group in _groups(system, "cpu"):
        version_1 = f"{_text(group / 'cpu.cfs_quota_us')} {_text(group / 'cpu.cfs_period_us')}"
        match _counts(_text(group / "cpu.max") or version_1):
            case [quota, period]:
                yield quota / period


def _text(file: Path) -> str:
    try:
        return file.read_text(errors="replace")
    except OSError:
        return ""


def _counts(text: str) -> list[int]:
    """Return the positive whole numbers in `text`. No limit is written "max" or -1."""
    return [int(word) for word in text.split() if word.isdecimal() and int(word)]


def _groups(system: Path, controller: str) -> Iterator[Path]:
    """Yield the folders of this process's group and of those above it, in both versions."""
    for line in _text(system / "proc/self/cgroup").splitlines():
        controllers, _, group = line.partition(":")[2].partition(":")
        if controllers and controller not in controllers.split(","):
            continue
        path = PurePosixPath(group)
        for top, folder in _mounts(system, controller if controllers else None):
            visible = path.is_relative_to(top) and ".." not in path.parts
            below = path.relative_to(top) if visible else PurePosixPath()
            yield from (folder / each for each in (below, *below.parents))


def _mounts(system: Path, controller: str | None) -> Iterator[tuple[str, Path]]:
    """Yield the top group and the folder of each mount of a controller; with None, of version 2."""
    for line in _text(system / "proc/self/mountinfo").splitlines():
        place, _, source = line.partition(" - ")
        match place.split(), source.split():
            case [_, _, _, top, folder, *_], ["cgroup2", *_] if controller is None:
                yield top, system / folder.lstrip("/")
            case [_, _, _, top, folder, *_], ["cgroup", *_, options]:
                if controller in options.split(","):
                    yield top, system / folder.lstrip("/")
