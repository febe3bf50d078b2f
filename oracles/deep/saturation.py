"""Keeping a deterministic actor from sticking at the bounds of its actions.

TD3's actor ends in a tanh. If an untrained critic drives it to a bound, the gradient vanishes and
it never returns. As with inverting gradients (Hausknecht and Stone, 2016), a gradient that points
back from the bound is passed on in full.
"""

from typing import Any

import torch


class _TanhWithWayBack(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, inputs: torch.Tensor) -> torch.Tensor:
        actions = inputs.tanh()
        context.save_for_backward(actions)
        return actions

    @staticmethod
    def backward(context: Any, gradient: torch.Tensor) -> torch.Tensor:
        (actions,) = context.saved_tensors
        points_back = gradient * actions > 0  # the optimiser descends
        return torch.where(points_back, gradient, gradient * (1 - actions**2))


def prevent_saturation(model: Any) -> None:
    """Change how the actor trains, if it ends in a tanh. Its actions stay the same."""
    layers = getattr(getattr(model.policy, "actor", None), "mu", None)
    if isinstance(layers, torch.nn.Sequential) and isinstance(layers[-1], torch.nn.Tanh):
        layers[-1].register_forward_hook(lambda _, inputs, __: _TanhWithWayBack.apply(*inputs))
