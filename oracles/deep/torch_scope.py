"""Running torch without disturbing the caller's process."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch
from torch.distributions import Distribution


@contextmanager
def torch_threads(threads: int) -> Iterator[None]:
    """Use this many CPU threads inside the block."""
    previous = torch.get_num_threads()
    torch.set_num_threads(threads)
    try:
        yield
    finally:
        torch.set_num_threads(previous)


@contextmanager
def sb3_scope(threads: int) -> Iterator[None]:
    """Use `threads` and float32, then restore those and the global generators that SB3 seeds."""
    python_state, numpy_state = random.getstate(), np.random.get_state()  # noqa: NPY002
    previous_type = torch.get_default_dtype()
    validating = Distribution._validate_args
    torch.set_default_dtype(torch.float32)
    Distribution.set_default_validate_args(False)  # slow, and we check the result instead
    try:
        with torch_threads(threads), torch.random.fork_rng(devices=[]), torch.enable_grad():
            yield
    finally:
        Distribution.set_default_validate_args(validating)
        torch.set_default_dtype(previous_type)
        np.random.set_state(numpy_state)  # noqa: NPY002
        random.setstate(python_state)
