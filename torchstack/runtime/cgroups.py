"""The memory limits that containers and Slurm set, through either version of Linux's control groups."""

from collections.abc import Iterator
from pathlib import Path, PurePosixPath

_MEMBERSHIPS, _MOUNT = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
# By controller, of which version 2 names none: the limit's file, and the statistics of memory that cannot be reclaimed.
_FILES = {"": ("memory.max", ("anon", "shmem")), "memory": ("memory.limit_in_bytes", ("total_rss", "total_shmem"))}


def headrooms(own_bytes: int) -> Iterator[int]:
    """The bytes left under each limit on this process, which itself holds `own_bytes`."""
    for controller, folder in _groups():
        name, statistics = _FILES[controller]
        if (limit := _read(folder / name).strip()).isdigit():
            rows = (line.split() for line in _read(folder / "memory.stat").splitlines())
            used = sum(int(row[1]) for row in rows if row and row[0] in statistics)  # a job's ranks share its limit
            yield max(int(limit) - max(used, own_bytes), 0)


def _groups() -> Iterator[tuple[str, Path]]:
    """This process's groups and all their ancestors. Slurm limits the job, and a container sees its own as the root."""
    for line in _read(_MEMBERSHIPS).splitlines() or ["0::/"]:
        _, controllers, path = line.split(":", 2)
        group = PurePosixPath(path.lstrip("/"))
        for controller in _FILES.keys() & controllers.split(","):
            yield from ((controller, _MOUNT / controller / each) for each in (group, *group.parents))


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
