"""Replicator dynamics that take some steps on a network's predictions: the paper's Algorithm 5."""

import copy
from abc import ABC, abstractmethod

import numpy as np

from egta.empirical.base import Mask
from egta.solvers.base import Figures, Point, Problem
from egta.solvers.replicator import Query, Replicator, warm_start
from egta.solvers.surrogate_network import SurrogateNetwork
from mfg_envs.inputs.checks import Floats


class NetworkReplicator(Replicator, ABC):
    """Before a simulated step it may take model steps, which simulate only the new strategies.

    Model steps end after `max_model_steps` in a row, or at `max_distance` from the model's data.
    """

    def __init__(
        self,
        problem: Problem,
        step_size: float | None,
        network: SurrogateNetwork,
        max_distance: float,
        max_model_steps: int,
    ) -> None:
        super().__init__(problem.empirical.simplices, warm_start(problem), step_size)
        self._problem = problem
        self._network = network
        self._max_distance = max_distance
        self._max_model_steps = max_model_steps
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
