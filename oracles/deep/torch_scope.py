"""Running torch without disturbing the caller's process."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.distributions import Distribution

from mfg_envs.core.engine import seeded_globally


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
    with ExitStack() as on_exit:
        on_exit.callback(torch.set_default_dtype, torch.get_default_dtype())
        on_exit.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        torch.set_default_dtype(torch.float32)
        Distribution.set_default_validate_args(False)  # it is slow, and the result is checked
        with torch_threads(threads), seeded_globally(0), torch.enable_grad():
            yield


class CopyingWithoutGraph(torch.overrides.TorchFunctionMode):
    """Lets `copy.deepcopy` copy a tensor that was computed with gradients, as SB3 keeps some."""

    def __torch_function__(
        self, function: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        if function is torch.Tensor.__deepcopy__ and not args[0].is_leaf:
            return args[0].detach().clone()
        return function(*args, **kwargs or {})
