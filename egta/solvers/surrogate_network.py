"""The learned game model: utilities as a function of a strategy's index and the mixture."""

import numpy as np
import torch
from torch import nn

from mfg_envs.inputs.checks import Floats

_HIDDEN = 32
_RIDGE = 1e-2
_FINE_TUNING_STEPS = 50


class SurrogateNetwork(nn.Module):
    """The paper's coarse coding: the input is the mixture, and output I is u(strategy I, mixture).

    One hidden layer lies beside a direct connection, since utilities are nearly linear over the
    short way that one solve travels. Arguments and results are NumPy arrays of `width` slots.
    """

    def __init__(self, width: int, seed: int) -> None:
        super().__init__()
        rng = np.random.default_rng(seed)
        self._width = width
        self.hidden = nn.Parameter(torch.from_numpy(rng.normal(0, _HIDDEN**-0.5, (_HIDDEN, width))))
        self.output = nn.Parameter(torch.zeros(width, width + _HIDDEN, dtype=torch.float64))
        self.bias = nn.Parameter(torch.zeros(width, dtype=torch.float64))

    def _features(self, mixtures: torch.Tensor) -> torch.Tensor:
        return torch.cat([mixtures, torch.tanh(mixtures @ self.hidden.T) / 4], dim=-1)

    def forward(self, mixtures: torch.Tensor) -> torch.Tensor:
        """Utilities (..., width) at mixtures (..., width)."""
        return self._features(mixtures) @ self.output.T + self.bias

    @torch.no_grad()
    def predict(self, mixture: Floats) -> Floats:
        """Utilities (width,)."""
        utilities: Floats = self(torch.from_numpy(mixture)).numpy()
        return utilities

    @torch.no_grad()
    def introduce(self, slot: int, mixture: Floats, peers: np.ndarray) -> None:
        """Start a new strategy off as a copy of its population's `mixture`.

        It also crowds itself as much as the strategies in the slots `peers` typically do.
        """
        weights = torch.from_numpy(mixture)
        direct = self.output[:, : self._width]
        column, row = direct @ weights, weights @ direct
        crowding = (direct.diagonal() - column - row + weights @ column)[peers].median()
        direct[:, slot], self.hidden[:, slot] = column, self.hidden @ weights
        self.output[slot], self.bias[slot] = weights @ self.output, weights @ self.bias
        direct[slot, slot] += crowding

    @torch.no_grad()
    def fit_differences(self, mixtures: Floats, utilities: Floats) -> None:
        """The least change to the output layer that explains steps between points (n, width)."""
        moves = self._features(torch.from_numpy(mixtures)).diff(dim=0)
        lengths = moves.norm(dim=1, keepdim=True).clamp(min=1e-9)
        moves, answers = moves / lengths, torch.from_numpy(utilities).diff(dim=0) / lengths
        overlaps = moves @ moves.T + _RIDGE * torch.eye(len(moves), dtype=torch.float64)
        self.output.add_((answers - moves @ self.output.T).T @ torch.linalg.solve(overlaps, moves))

    def fit_values(self, mixtures: Floats, utilities: Floats) -> None:
        """Fine-tune all layers on the mean squared error. NaN marks a value not simulated."""
        inputs, targets = torch.from_numpy(mixtures), torch.from_numpy(utilities)
        seen = ~targets.isnan()
        with torch.no_grad():
            self.bias.add_((targets - self(inputs)).nanmean(dim=0).nan_to_num())
            unit = (self(inputs) - targets)[seen].square().mean().clamp(min=1e-24)
        optimiser = torch.optim.LBFGS(
            self.parameters(), max_iter=_FINE_TUNING_STEPS, line_search_fn="strong_wolfe"
        )

        def loss() -> torch.Tensor:
            optimiser.zero_grad()
            error: torch.Tensor = (self(inputs)[seen] - targets[seen]).square().mean() / unit
            error.backward()
            return error

        optimiser.step(loss)

    def arrays(self) -> dict[str, np.ndarray]:
        """A copy of the weights."""
        return {name: tensor.numpy().copy() for name, tensor in self.state_dict().items()}

    def load_arrays(self, arrays: dict[str, np.ndarray]) -> None:
        """The inverse of `arrays`."""
        self.load_state_dict({name: torch.tensor(arrays[name]) for name in self.state_dict()})
