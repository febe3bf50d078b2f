"""The learned game model: utilities as a function of a strategy's index and the mixture."""

import numpy as np
import torch
from torch import nn

from egta.solvers.base import Problem
from mfg_envs.inputs.checks import Floats, Ints

# The network has this many slots for each population, so it and its checkpoints never grow.
SLOTS = 64

_HIDDEN = 32
_RIDGE = 1e-2
_FINE_TUNING_STEPS = 50


class SurrogateNetwork(nn.Module):
    """The paper's coarse coding: the input is the mixture, and output I is u(strategy I, mixture).

    It has one hidden layer and a linear skip connection, since utilities are nearly linear over the
    short distance that one solve covers. A strategy's slot is its index in the input and output.

    Attributes:
        width: the number of slots of all populations together.
        strategy_in_slot: (N, SLOTS), an index into the population's strategies, or -1 if empty.
    """

    def __init__(self, populations: int, seed: int) -> None:
        super().__init__()
        self.width = width = populations * SLOTS
        self.strategy_in_slot = np.full((populations, SLOTS), -1)
        self.strategy_in_slot[:, 0] = 0
        hidden = np.random.default_rng(seed).normal(0, _HIDDEN**-0.5, (_HIDDEN, width))
        self.hidden = nn.Parameter(torch.from_numpy(hidden))
        self.output = nn.Parameter(torch.zeros(width, width + _HIDDEN, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(width, dtype=torch.float64))

    def _features(self, mixtures: torch.Tensor) -> torch.Tensor:
        return torch.cat([mixtures, torch.tanh(mixtures @ self.hidden.T) / 4], dim=-1)

    def forward(self, mixtures: torch.Tensor) -> torch.Tensor:
        """Utilities (..., width) at mixtures (..., width)."""
        return self._features(mixtures) @ self.output.T + self.bias

    @torch.no_grad()
    def predict(self, mixture: Floats) -> Floats:
        """Utilities (width,) at a mixture (width,)."""
        return self(torch.from_numpy(mixture)).numpy()

    def assign_slots(self, problem: Problem) -> Ints:
        """Give each new strategy an empty slot, or else the slot of the lightest strategy.

        Returns every strategy's slot, (K,), or -1 if it has none.
        """
        slots = np.full(len(problem.old), -1)
        for population, part in enumerate(problem.simplices):
            strategies = self.strategy_in_slot[population]
            block = population * SLOTS + np.arange(SLOTS)  # the population's slots
            if not problem.old[part][-1]:
                weights = np.where(strategies >= 0, problem.previous[part][strategies], -1)
                chosen = weights.argmin()
                mixture = np.zeros(self.width)
                mixture[block] = weights.clip(0) / weights.clip(0).sum()
                self._initialise_slot(int(block[chosen]), mixture, block[strategies >= 0])
                strategies[chosen] = part.stop - part.start - 1
            slots[part][strategies[strategies >= 0]] = block[strategies >= 0]
        return slots

    @torch.no_grad()
    def _initialise_slot(self, slot: int, mixture: Floats, peers: Ints) -> None:
        """Start a new strategy as a copy of its population's `mixture`.

        The effect of its own weight on its utility starts at the median over the slots `peers`.
        """
        weights = torch.from_numpy(mixture)
        skip = self.output[:, : self.width]
        column = skip @ weights
        self_effect = (skip.diagonal() - column - weights @ skip + weights @ column)[peers].median()
        skip[:, slot] = column
        self.hidden[:, slot] = self.hidden @ weights
        self.output[slot] = weights @ self.output
        self.bias[slot] = weights @ self.bias
        skip[slot, slot] += self_effect

    @torch.no_grad()
    def fit_differences(self, mixtures: Floats, utilities: Floats) -> None:
        """A multisecant Broyden update of the output layer, with a ridge.

        It is the least change that fits the differences between successive rows, (n, width).
        """
        moves = self._features(torch.from_numpy(mixtures)).diff(dim=0)
        norms = moves.norm(dim=1, keepdim=True).clamp(min=1e-9)
        moves = moves / norms
        residuals = torch.from_numpy(utilities).diff(dim=0) / norms - moves @ self.output.T
        gram = moves @ moves.T + _RIDGE * torch.eye(len(moves), dtype=torch.float64)
        self.output.add_(residuals.T @ torch.linalg.solve(gram, moves))

    def fit_values(self, mixtures: Floats, utilities: Floats) -> None:
        """Fine-tune all layers on the mean squared error. NaN marks a value not simulated."""
        inputs = torch.from_numpy(mixtures)
        targets = torch.from_numpy(utilities)
        known = ~targets.isnan()
        with torch.no_grad():
            self.bias.add_((targets - self(inputs)).nanmean(dim=0).nan_to_num())
            first_error = (self(inputs) - targets)[known].square().mean().clamp(min=1e-24)
        optimiser = torch.optim.LBFGS(
            self.parameters(), max_iter=_FINE_TUNING_STEPS, line_search_fn="strong_wolfe"
        )

        def closure() -> torch.Tensor:
            optimiser.zero_grad()
            loss = (self(inputs)[known] - targets[known]).square().mean() / first_error
            loss.backward()
            return loss

        optimiser.step(closure)

    def has_fitted_values(self) -> bool:
        """Whether `fit_values` has run. Until then the bias is zero."""
        return bool(self.bias.any())

    def arrays(self) -> dict[str, np.ndarray]:
        """A copy of the parameters."""
        return {name: tensor.numpy().copy() for name, tensor in self.state_dict().items()}

    def load_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `arrays`."""
        self.load_state_dict({name: torch.tensor(arrays[name]) for name in self.state_dict()})
