"""What this process may use of the machine: cores, memory and disk."""

import math
import os
import resource
import tempfile
from collections.abc import Iterator
from functools import cache
from pathlib import Path

import psutil

_CGROUPS, _MEMBERSHIP = Path("/sys/fs/cgroup"), Path("/proc/self/cgroup")
_CPUS = Path("/sys/devices/system/cpu")
MEMORY_FILE_SYSTEMS = ("tmpfs", "ramfs")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text().split()
    except OSError:
        return []


def _cgroup_folders(controller: str) -> Iterator[Path]:
    """This process's control group and its ancestors, in either version of cgroups."""
    for line in _words(_MEMBERSHIP):
        _, controllers, group = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            relative = Path(group.lstrip("/"))
            yield from (_CGROUPS / controllers / part for part in (relative, *relative.parents))


def allowed_cores() -> set[int]:
    if hasattr(os, "sched_getaffinity"):
        return os.sched_getaffinity(0)
    return set(range(os.cpu_count() or 1))


@cache
def _core_of(cpu: int) -> str:
    """The same for the hardware threads of one core."""
    return "".join(_words(_CPUS / f"cpu{cpu}/topology/thread_siblings_list")) or f"cpu{cpu}"


def usable_cores() -> int:
    """Physical ones: two threads on a core would share its vector units and its caches."""
    cores = len(set(map(_core_of, allowed_cores())))
    for folder in _cgroup_folders("cpu"):
        old = _words(folder / "cpu.cfs_quota_us") + _words(folder / "cpu.cfs_period_us")
        quota = _words(folder / "cpu.max") or old
        if len(quota) == 2 and quota[0].isdigit():
            cores = min(cores, math.ceil(int(quota[0]) / int(quota[1])))
    return cores


def free_memory() -> int:
    """Bytes that can still be allocated. The page cache counts as free."""
    free = psutil.virtual_memory().available
    for folder in _cgroup_folders("memory"):
        limit = _words(folder / "memory.max") or _words(folder / "memory.limit_in_bytes")
        if limit and limit[0].isdigit():
            words = _words(folder / "memory.stat")
            stat = dict(zip(words[::2], words[1::2], strict=False))
            free = min(free, int(limit[0]) - int(stat.get("anon") or stat.get("total_rss") or 0))
    address_space = resource.getrlimit(resource.RLIMIT_AS)[0]
    if address_space != resource.RLIM_INFINITY:
        free = min(free, address_space - psutil.Process().memory_info().vms)
    return max(free, 0)


def default_scratch() -> Path:
    named = os.environ.get("PYSCF_TMPDIR") or os.environ.get("TMPDIR")
    return Path(os.path.abspath(named or tempfile.gettempdir()))


def nearest_existing(path: Path) -> Path:
    return next(part for part in (path, *path.parents) if os.path.exists(part))


def free_disk(folder: Path) -> int:
    return psutil.disk_usage(str(nearest_existing(folder))).free


def file_system(folder: Path) -> str:
    real = nearest_existing(folder).resolve()
    mounts = [m for m in psutil.disk_partitions(all=True) if real.is_relative_to(m.mountpoint)]
    return max(reversed(mounts), key=lambda m: len(m.mountpoint)).fstype if mounts else "unknown"
