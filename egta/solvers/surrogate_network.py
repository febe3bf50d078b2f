"""The paper's Algorithm 5: replicator dynamics that take some steps on a network's predictions."""

import copy
from abc import ABC, abstractmethod

import numpy as np
import torch
from torch import nn

from egta.solvers.base import Figures, Point, Problem
from egta.solvers.replicator import Query, Replicator, warm_start
from mfg_envs.validation import Floats, Ints, Mask

# The network has this many slots for each population, so it and its checkpoints never grow.
SLOTS = 64

_HIDDEN = 32
_RIDGE = 1e-2
_FINE_TUNING_STEPS = 50
ModelLimits = tuple[float, int]  # on the distance from its data, and on its steps in a row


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
        """A copy of the parameters, and `strategy_in_slot` under "holders"."""
        parameters = {name: tensor.numpy().copy() for name, tensor in self.state_dict().items()}
        return {"holders": self.strategy_in_slot, **parameters}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "SurrogateNetwork":
        """The inverse of `arrays`."""
        network = cls(len(arrays["holders"]), seed=0)
        network.strategy_in_slot = arrays["holders"].copy()
        network.load_state_dict({name: torch.tensor(arrays[name]) for name in network.state_dict()})
        return network


class NetworkReplicator(Replicator, ABC):
    """Before a simulated step it may take model steps, which simulate only the new strategies."""

    def __init__(
        self, problem: Problem, dt: float | None, network: SurrogateNetwork, limits: ModelLimits
    ) -> None:
        super().__init__(problem.empirical.simplices, warm_start(problem), dt)
        self._problem = problem
        self._network = network
        self._max_distance, self._max_model_steps = limits
        self._slots = network.assign_slots(problem)
        self._has_slot = self._slots >= 0
        # Each model step's weights and utilities, with NaN for those that were only predicted.
        self._partial_samples: list[tuple[Floats, Floats]] = []

    @abstractmethod
    def _trusts_model(self, weights: Floats) -> bool:
        """Whether the step from `weights` may be a model step."""

    @abstractmethod
    def _predict(self, weights: Floats) -> Floats:
        """Utilities (K,)."""

    def _predicted(self) -> Mask:
        """The strategies whose utilities a model step predicts. The others are simulated."""
        return self._problem.old

    def _simulate(self, query: Query, weights: Floats) -> Point:
        """Take any model steps first. Then check the model, before it learns from the new point."""
        weights = self._take_model_steps(weights)
        guesses = [self._predict(weights), self.points[-1].utilities] if self.points else []
        point = super()._simulate(query, weights)
        if guesses:
            errors = [np.where(self._predicted(), guess - point.utilities, 0) for guess in guesses]
            self._model_errors.append([self._standard_deviation(weights, e) for e in errors])
        return point

    def _take_model_steps(self, weights: Floats) -> Floats:
        simulated = ~self._predicted()
        replicator = copy.copy(self)  # so that predictions do not set a simulated step's size
        for _ in range(self._max_model_steps):
            if not self._trusts_model(weights):
                break
            utilities = self._predict(weights)
            if simulated.any():
                utilities[simulated] = self._problem.empirical.utilities(weights, simulated)
                self._partial_samples.append((weights, np.where(simulated, utilities, np.nan)))
            weights = replicator.step(Point(self._simplices, weights, utilities))
            self._model_steps += 1
        return weights

    def _encode(self, vectors: list[Floats], missing: float = 0) -> Floats:
        """From n vectors (K,) to the network's slots, (n, width)."""
        encoded = np.full((len(vectors), self._network.width), missing, dtype=np.float64)
        encoded[:, self._slots[self._has_slot]] = np.array(vectors)[:, self._has_slot]
        return encoded

    def _network_output(self, weights: Floats, face: Mask) -> Floats:
        """(K,), at the projection of `weights` onto `face`. A strategy with no slot gets zero."""
        mixture = self._encode([self._simplices.project(weights, face)])[0]
        return self._network.predict(mixture)[self._slots] * self._has_slot


class DifferenceReplicator(NetworkReplicator):
    """The network predicts the change since the last simulated step, and is refitted after each.

    It is used only while its last prediction was better than predicting no change.
    """

    _points_kept = 20

    def _trusts_model(self, weights: Floats) -> bool:
        if not self._model_errors:
            return False
        error, baseline_error = self._model_errors[-1]
        distance = float(np.linalg.norm(weights - self.points[-1].weights))
        return error < baseline_error and distance < self._max_distance

    def _predict(self, weights: Floats) -> Floats:
        here = self._network_output(weights, self._has_slot)
        there = self._network_output(self.points[-1].weights, self._has_slot)
        return self.points[-1].utilities + (here - there)

    def _simulate(self, query: Query, weights: Floats) -> Point:
        point = super()._simulate(query, weights)
        if len(self.points) > 1:
            mixtures = [self._simplices.project(p.weights, self._has_slot) for p in self.points]
            utilities = [p.utilities for p in self.points]
            self._network.fit_differences(self._encode(mixtures), self._encode(utilities))
        return point


class PaperReplicator(NetworkReplicator):
    """The network predicts utilities at the mixture's projection onto the old strategies.

    As in the paper, it is used only before the first simulated step, and is fine-tuned at the end.
    """

    _points_kept = None

    def _predicted(self) -> Mask:
        return self._problem.old & self._has_slot

    def _trusts_model(self, weights: Floats) -> bool:
        if self.points or not self._network.has_fitted_values():
            return False
        projection = self._simplices.project(weights, self._predicted())
        return float(np.linalg.norm(weights - projection)) < self._max_distance

    def _predict(self, weights: Floats) -> Floats:
        return self._network_output(weights, self._predicted())

    def finish(self) -> Figures:
        if not self._network.has_fitted_values():
            self._model_errors.clear()
        samples = self._partial_samples + [(p.weights, p.utilities) for p in self.points]
        mixtures, utilities = map(list, zip(*samples, strict=True))
        self._network.fit_values(self._encode(mixtures), self._encode(utilities, missing=np.nan))
        return super().finish()
