"""BLAS on one thread. More would slow our small products down, and change how they round."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

from threadpoolctl import LibController, ThreadpoolController


@lru_cache(1)
def _libraries(modules: int) -> list[LibController]:
    """Find the loaded BLAS libraries. That is slow, so it is repeated only after new `modules`."""
    return ThreadpoolController().select(user_api="blas").lib_controllers


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Limit BLAS to one thread within the block."""
    libraries = _libraries(len(sys.modules))
    counts = [(library, count) for library in libraries if (count := library.num_threads) != 1]
    try:
        for library, _ in counts:
            library.set_num_threads(1)
        yield
    finally:
        for library, count in counts:
            library.set_num_threads(count)
