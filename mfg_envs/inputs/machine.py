"""The memory and the cores that this process may use, which can be fewer than the machine's."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_ROOT = Path("/")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _control_groups(controller: str) -> Iterator[Path]:
    """Yield the folders of this process's cgroups, v1 and v2, and of all their ancestors.

    Every one of their limits applies. Slurm and systemd set theirs part of the way down.
    """
    mount = _ROOT / "sys/fs/cgroup"
    for line in ["0::/", *_words(_ROOT / "proc/self/cgroup")]:
        _, controllers, place = [*line.split(":", 2), "", ""][:3]
        if not controllers or controller in controllers.split(","):
            group = Path(place.lstrip("/"))
            yield from (mount / controllers / folder for folder in (group, *group.parents))


def usable_bytes() -> int:
    """Return the machine's memory, or the limit of a container, Slurm job or systemd unit."""
    limits = [
        int(word)
        for folder in _control_groups("memory")
        for name in ("memory.max", "memory.limit_in_bytes")
        for word in _words(folder / name)
        if word.isdecimal()
    ]
    return min([int(psutil.virtual_memory().total), *limits])


def usable_cores() -> int:
    """Return the number of cores that this process may run on, or its CPU quota if less."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    limits = [cores or 1]
    for folder in _control_groups("cpu"):
        names = ("cpu.max", "cpu.cfs_quota_us", "cpu.cfs_period_us")
        words = [word for name in names for word in _words(folder / name)]
        if len(words) == 2 and all(word.isdecimal() for word in words):
            limits.append(math.ceil(int(words[0]) / int(words[1])))
    return max(min(limits), 1)
