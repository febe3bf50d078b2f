"""The memory that this process may use, which can be less than the machine's."""

from collections.abc import Iterator
from pathlib import Path

import psutil

_ROOT = Path("/")


def _words(path: Path) -> list[str]:
    try:
        return path.read_text(errors="replace").split()
    except OSError:
        return []


def _memory_cgroups() -> Iterator[Path]:
    """Yield the folders of this process's cgroups, v1 and v2, and of all their ancestors.

    Every one of their limits applies. Slurm and systemd set theirs part of the way down.
    """
    mount = _ROOT / "sys/fs/cgroup"
    for line in ["0::/", *_words(_ROOT / "proc/self/cgroup")]:
        _, controllers, place = [*line.split(":", 2), "", ""][:3]
        if not controllers or "memory" in controllers.split(","):
            group = Path(place.lstrip("/"))
            yield from (mount / controllers / folder for folder in (group, *group.parents))


def usable_bytes() -> int:
    """Return the machine's memory, or the limit of a container, Slurm job or systemd unit."""
    limits = [
        int(word)
        for folder in _memory_cgroups()
        for name in ("memory.max", "memory.limit_in_bytes")
        for word in _words(folder / name)
        if word.isdecimal()
    ]
    return min([int(psutil.virtual_memory().total), *limits])
