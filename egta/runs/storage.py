"""Writing files so that a crash leaves the old one or the new one, and reading them safely."""

import errno
import os
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from numpy.lib.format import read_array

from mfg_envs.validation import InputError, require_memory, warn

LOCK = ".lock"
PARTIAL = ".partial"

# How file systems, network ones above all, say that they cannot sync or lock a thing.
_UNSUPPORTED = {
    *(errno.EINVAL, errno.ENOTSUP, errno.EOPNOTSUPP, errno.ENOSYS, errno.ENOLCK),
    *(errno.EBADF, errno.EACCES, errno.EPERM, errno.EISDIR),
    524,  # the kernel's own ENOTSUPP, which NFS and Lustre let through
}


@contextmanager
def _where_supported() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno not in _UNSUPPORTED:
            raise


def damaged(path: Path, fault: object) -> InputError:
    """The error for a run's file that cannot be used."""
    return InputError(f"{path} is damaged: {fault}")


def sync(file: BinaryIO) -> None:
    """Wait until what was written is on the disk."""
    file.flush()
    with _where_supported():
        os.fsync(file.fileno())


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole."""
    partial = path.with_name(path.name + PARTIAL)
    try:
        with partial.open("wb") as file:
            yield file
            sync(file)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
    with _where_supported():  # so that renames survive a power cut in the order they were made
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_bytes(path: Path, data: bytes) -> None:
    """Replace `path` atomically."""
    with replacing(path) as file:
        file.write(data)


def write_arrays(path: Path, arrays: Mapping[str, Any], compress: bool = False) -> None:
    """Replace the .npz file `path` atomically."""
    with replacing(path) as file:
        (np.savez_compressed if compress else np.savez)(file, allow_pickle=False, **arrays)


def read_arrays(path: Path, required: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """All arrays of an .npz file. Nothing is unpickled, and checksums are verified."""
    if not path.is_file():
        raise InputError(f"the run is damaged: {path} is missing")
    try:
        arrays = _members(path)
    except Exception as error:  # zipfile and NumPy raise a dozen kinds on bad bytes
        raise damaged(path, error) from None
    for name in required:
        if name not in arrays:
            raise damaged(path, f"it has no array {name!r}")
    return arrays


def _members(path: Path) -> dict[str, np.ndarray]:
    """Read each member whole. `np.load` misses its checksum if a damaged header says less."""
    with zipfile.ZipFile(path) as archive:
        members = archive.infolist()
        # NumPy writes no comments. A damaged length makes one of the entries that follow.
        if any(member.comment for member in members):
            raise ValueError("its list of arrays is cut short")
        require_memory(2 * sum(member.file_size for member in members), "reading it")
        return {
            name.removesuffix(".npy"): read_array(BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it if the process dies."""
    from filelock import FileLock, Timeout  # slow to import, and `load_run` needs none

    lock = FileLock(folder / LOCK, fallback_to_soft=False)  # a soft lock would outlive a kill
    try:
        with _where_supported():
            lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is in use by another process, which holds its lock") from None
    if not lock.is_locked:
        warn(f"{folder} cannot be locked here: let only one process at a time write to it")
    try:
        yield
    finally:
        lock.release()


def make_folder(path: Path) -> None:
    """Create `path` and its parents, with a clear error if that cannot be done."""
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make the folder {path}: {error.strerror}") from None
