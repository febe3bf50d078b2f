"""The planner's strategies: for each time, a radial basis function network over the state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from mfg_envs.inputs.checks import Floats, InputError
from mfg_envs.particles.rules import CheckedParticleGame

_CHUNK_ENTRIES = 2**16  # of Gaussians at a time, so that they stay in the CPU's cache
_SIGNAL_LIMIT = 4.0  # standard deviations; against another mean field, signals may be far off
_LEAST_EXPONENT = -40.0  # smaller Gaussians would be subnormal in float32, which is slow


def standardised(states: Floats, shift: Floats, scale: Floats, whitening: Floats) -> Floats:
    """The inputs of a `RadialFunction`. Any further columns of `states` are left out."""
    points = (states[:, : len(shift)] - shift) / scale
    if count := len(whitening):
        points[:, -count:] = (points[:, -count:] @ whitening).clip(-_SIGNAL_LIMIT, _SIGNAL_LIMIT)
    return points


@dataclass(frozen=True, eq=False)
class Gaussians:
    """M axis-aligned Gaussian bumps of height 1, with `centres` and `widths` (M, d)."""

    centres: Floats
    widths: Floats

    @cached_property
    def _exponents(self) -> Floats:
        """(2d + 1, M): each exponent is linear in [z^2, z, 1], so one product gives them all."""
        precisions = self.widths**-2
        linear = precisions * self.centres
        constant = -(linear * self.centres).sum(axis=1, keepdims=True) / 2
        return np.hstack([-precisions / 2, linear, constant]).T.copy()

    def __call__(self, points: Floats) -> NDArray[np.float32]:
        """(n, M)."""
        powers = np.concatenate([points**2, points, np.ones((len(points), 1))], axis=1)
        exponents = (powers @ self._exponents).astype(np.float32)
        return np.exp(exponents.clip(_LEAST_EXPONENT, 0.0, out=exponents), out=exponents)


@dataclass(frozen=True, eq=False)
class RadialFunction:
    """f(x) = linear[0] + z @ linear[1:] + gaussians(z) @ weights, with z = (x - shift) / scale.

    With common noise, the last j entries of x are the signals. Their part of z is then multiplied
    by `whitening`, and clipped.

    Attributes:
        shift, scale: (d,).
        linear: (1 + d, k), for k outputs.
        weights: (M, k).
        whitening: (j, j).
    """

    shift: Floats
    scale: Floats
    linear: Floats
    gaussians: Gaussians
    weights: Floats
    whitening: Floats

    def points(self, states: Floats) -> Floats:
        """z, for each of the `states`."""
        return standardised(states, self.shift, self.scale, self.whitening)

    def __call__(self, states: Floats) -> Floats:
        """(n, k)."""
        return self.at_points(self.points(states))

    def at_points(self, points: Floats) -> Floats:
        """The same, from z."""
        outputs = points @ self.linear[1:] + self.linear[0]
        if len(self.weights):
            weights = self.weights.astype(np.float32)
            size = _CHUNK_ENTRIES // len(weights)
            for start in range(0, len(points), size):
                outputs[start : start + size] += (
                    self.gaussians(points[start : start + size]) @ weights
                )
        return outputs


@dataclass(frozen=True, eq=False, repr=False)
class RadialPolicy:
    """The planner's strategy. It reads the state and any signals, whatever `observe` shows.

    Attributes:
        steps: the function for each time.
        output: "clip" if its outputs are a continuous action. For discrete actions, "argmax",
            "softmax" if they are logits, or "probabilities" if the positive ones are in proportion
            to those.
    """

    steps: list[RadialFunction]
    output: str

    def __repr__(self) -> str:
        return f"RadialPolicy(horizon={len(self.steps)}, output={self.output!r})"

    def act(
        self,
        rules: CheckedParticleGame,
        t: int,
        states: Floats,
        population: int,
        rng: np.random.Generator,
    ) -> NDArray[Any]:
        """Actions within the game's space."""
        outputs = self.steps[t](states)
        if self.output == "clip":
            return outputs.clip(rules.low, rules.high).reshape(-1, *rules.action_shape)
        if self.output == "softmax":
            parts = [
                np.exp(part - part.max(axis=1, keepdims=True)) for part in rules.parts(outputs)
            ]
            return rules.draw(np.hstack(parts), rng)
        if self.output == "probabilities":  # the Gumbel-max trick
            outputs = np.log(outputs.clip(1e-12)) + rng.gumbel(size=outputs.shape)
        return rules.choose(outputs)

    def require_fit(self, rules: CheckedParticleGame) -> None:
        """Refuse a strategy for another horizon, or for other states or actions."""
        inputs, outputs = self.steps[0].linear.shape
        found = len(self.steps), inputs - 1, outputs, self.output != "clip"
        if found != (rules.horizon, rules.dim + rules.n_signals, rules.outputs, rules.is_discrete):
            raise InputError("it was planned for another horizon, or for other states or actions")

    def arrays(self) -> dict[str, np.ndarray]:
        """The strategy as plain arrays. `counts` says how many Gaussians each time has."""
        steps = self.steps
        return {
            "output": np.array(self.output),
            "shift": np.array([step.shift for step in steps]),
            "scale": np.array([step.scale for step in steps]),
            "linear": np.array([step.linear for step in steps]),
            "counts": np.array([len(step.weights) for step in steps]),
            "centres": np.concatenate([step.gaussians.centres for step in steps]),
            "widths": np.concatenate([step.gaussians.widths for step in steps]),
            "weights": np.concatenate([step.weights for step in steps]),
            "whitening": np.array([step.whitening for step in steps]),
        }

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> Self:
        """The inverse of `arrays`."""
        cuts = np.cumsum(arrays["counts"])[:-1]
        centres, widths, weights = (
            np.split(arrays[name].copy(), cuts) for name in ("centres", "widths", "weights")
        )
        shift, scale, linear = (arrays[name].copy() for name in ("shift", "scale", "linear"))
        whitening = arrays.get("whitening", np.zeros((len(shift), 0, 0))).copy()
        gaussians = map(Gaussians, centres, widths)
        steps = map(RadialFunction, shift, scale, linear, gaussians, weights, whitening)
        return cls(list(steps), str(arrays["output"]))
