"""A surrogate network's part in one solve: stepping RD ahead, being checked, and learning."""

import copy
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from egta.solvers.base import Problem
from egta.solvers.replicator import Replicator
from mfg_envs.inputs.checks import Floats, Ints

if TYPE_CHECKING:
    from egta.solvers.surrogate_network import SurrogateNetwork

_RECENT_POINTS = 20


class Model(ABC):
    """`slots`, (K,), gives each strategy's place in the network, or -1 if it has none."""

    def __init__(
        self,
        problem: Problem,
        network: "SurrogateNetwork",
        slots: Ints,
        distance_threshold: float,
        model_steps: int,
    ) -> None:
        self._empirical, self._simplices = problem.empirical, problem.empirical.simplices
        self._network, self._slots, self._coded = network, slots, slots >= 0
        self._threshold, self._model_steps = distance_threshold, model_steps
        self._simulated = ~problem.old  # even in a model step
        self._sweeps: list[tuple[Floats, Floats]] = []  # weights, and all utilities at them
        self._errors: list[tuple[float, float]] = []
        self._steps_taken = 0

    @abstractmethod
    def _is_usable(self) -> bool:
        """Whether model steps may come before the next sweep."""

    @abstractmethod
    def _distance(self, weights: Floats) -> float:
        """How far `weights` is from where the model holds."""

    @abstractmethod
    def _predict(self, weights: Floats) -> Floats:
        """Utilities (K,)."""

    def _encode(self, vectors: list[Floats], missing: float = 0) -> Floats:
        encoded = np.full((len(vectors), len(self._network.bias)), missing, dtype=np.float64)
        encoded[:, self._slots[self._coded]] = np.array(vectors)[:, self._coded]
        return encoded

    def _ask_network(self, weights: Floats) -> Floats:
        return self._network.predict(self._encode([weights])[0])[self._slots] * self._coded

    def _simulate_new(self, weights: Floats) -> Floats:
        return self._empirical.utilities(weights, self._simulated)

    def advance(self, replicator: Replicator) -> None:
        """The first phase: RD steps on predictions, with only the new strategies simulated."""
        if not self._is_usable():
            return
        ahead = copy.copy(replicator)  # so that predictions do not set the simulator's step size
        for _ in range(self._model_steps):
            if self._distance(ahead.weights) >= self._threshold:
                break
            utilities = self._predict(ahead.weights)
            if self._simulated.any():
                utilities[self._simulated] = self._simulate_new(ahead.weights)
            ahead.step(utilities)
            self._steps_taken += 1
        replicator.weights = ahead.weights

    def _spread(self, weights: Floats, errors: Floats) -> float:
        """Their standard deviation under `weights`: RD ignores an error that all share."""
        centred = self._simplices.excess(weights, np.where(self._simulated, 0, errors))
        return float(np.sqrt(weights @ centred**2))

    def observe(self, weights: Floats, utilities: Floats) -> None:
        """Check the model on a simulated sweep, before it has been trained on it."""
        if self._sweeps:
            predicted = self._spread(weights, self._predict(weights) - utilities)
            self._errors.append((predicted, self._spread(weights, self._sweeps[-1][1] - utilities)))
        self._sweeps.append((weights, utilities))

    def finish(self) -> dict[str, float | None]:
        """End the solve, and give its figures for the history."""
        error, baseline = np.mean(self._errors, axis=0).tolist() if self._errors else (None, None)
        return {
            "surrogate_error": error,
            "surrogate_baseline_error": baseline,
            "surrogate_steps": self._steps_taken,
        }


class DifferenceModel(Model):
    """Predicts the change since the last sweep, and learns from each sweep as it comes.

    It is used only while its last check beat the guess that nothing changes.
    """

    def _is_usable(self) -> bool:
        return bool(self._errors) and self._errors[-1][0] < self._errors[-1][1]

    def _distance(self, weights: Floats) -> float:
        return float(np.linalg.norm(weights - self._sweeps[-1][0]))

    def _predict(self, weights: Floats) -> Floats:
        anchor, utilities = self._sweeps[-1]
        here, there = (self._simplices.project(w, self._coded) for w in (weights, anchor))
        return utilities + (self._ask_network(here) - self._ask_network(there))

    def observe(self, weights: Floats, utilities: Floats) -> None:
        super().observe(weights, utilities)
        if len(recent := self._sweeps[-_RECENT_POINTS:]) > 1:
            mixtures = [self._simplices.project(w, self._coded) for w, _ in recent]
            self._network.fit_differences(
                self._encode(mixtures), self._encode([u for _, u in recent])
            )


class PaperModel(Model):
    """Algorithm 5: predicts values at the projection onto the old simplex, before any sweep."""

    def __init__(self, problem: Problem, *arguments: Any) -> None:
        super().__init__(problem, *arguments)
        self._trained = bool(self._network.bias.any())
        self._simulated |= ~self._coded
        self._partial: list[tuple[Floats, Floats]] = []  # NaN where not simulated

    def _is_usable(self) -> bool:
        return self._trained and not self._sweeps

    def _distance(self, weights: Floats) -> float:
        return float(np.linalg.norm(weights - self._simplices.project(weights, ~self._simulated)))

    def _predict(self, weights: Floats) -> Floats:
        return self._ask_network(self._simplices.project(weights, ~self._simulated))

    def _simulate_new(self, weights: Floats) -> Floats:
        utilities = np.full(len(weights), np.nan)
        utilities[self._simulated] = super()._simulate_new(weights)
        self._partial.append((weights, utilities))
        return utilities[self._simulated]

    def finish(self) -> dict[str, float | None]:
        mixtures, utilities = map(list, zip(*self._partial, *self._sweeps, strict=True))
        self._network.fit_values(self._encode(mixtures), self._encode(utilities, missing=np.nan))
        if not self._trained:
            self._errors.clear()
        return super().finish()
