"""Writing files so that a crash leaves the old one or the new one, and reading them safely."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from mfg_envs.checks import InputError

LOCK = ".lock"
PARTIAL = ".partial"


def damaged(path: Path, fault: object) -> InputError:
    """The error for a run's file that cannot be used."""
    return InputError(f"{path} is damaged: {fault}")


def sync(file: BinaryIO) -> None:
    """Wait until what was written is on the disk."""
    file.flush()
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
    if os.name == "posix":  # so that renames survive a power cut in the order they were made
        folder = os.open(path.parent, os.O_RDONLY)
        try:
            os.fsync(folder)
        finally:
            os.close(folder)


def write_bytes(path: Path, data: bytes) -> None:
    """Replace `path` atomically."""
    with replacing(path) as file:
        file.write(data)


def write_arrays(path: Path, arrays: Mapping[str, Any]) -> None:
    """Replace the .npz file `path` atomically."""
    with replacing(path) as file:
        np.savez(file, allow_pickle=False, **arrays)


def read_arrays(path: Path, required: tuple[str, ...] = ()) -> dict[str, np.ndarray]:
    """All arrays of an .npz file. Nothing is unpickled, and checksums are verified."""
    if not path.is_file():
        raise InputError(f"the run is damaged: {path} is missing")
    with path.open("rb") as file:
        try:
            with np.lib.npyio.NpzFile(file, allow_pickle=False) as archive:
                arrays = {name: archive[name] for name in archive.files}
        except Exception as error:  # zipfile and NumPy raise a dozen kinds on bad bytes
            raise damaged(path, error) from None
    for name in (*required, *arrays):
        if not isinstance(arrays.get(name), np.ndarray):
            raise damaged(path, f"it has no array {name!r}")
    return arrays


@contextmanager
def exclusive(folder: Path) -> Iterator[None]:
    """Hold the folder's lock. The system releases it if the process dies."""
    from filelock import FileLock, Timeout  # slow to import, and `load_run` needs none

    lock = FileLock(folder / LOCK)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise InputError(f"{folder} is in use by another process, which holds its lock") from None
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
