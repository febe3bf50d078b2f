"""The rules of a particle game with common noise, and well-spread paths of its shock."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import Floats, InputError, floats
from mfg_envs.inputs.declared import declared
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.game import ParticleGame
from mfg_envs.particles.generators import ScriptedGenerator, normal_quantiles
from mfg_envs.particles.rules import CheckedParticleGame

SCRIPTED_DRAWS = 4  # of each call of `shock`; further ones are independent
_SOBOL_FREQUENCIES = 16
_TOO_EARLY = "Signals come before anyone acts, so their crowd has no actions and no next_shock"


class CheckedShockGame(CheckedParticleGame):
    """Also guards the game's `shock` and `signals`."""

    has_shock = True

    def __init__(self, game: ParticleGame) -> None:
        super().__init__(game)
        self._shock = declared(game, "shock")
        self._signals = declared(game, "signals")
        self._sizes: dict[str, int] = {}

    def _vector(
        self, name: str, t: int, function: Callable[..., object], *arguments: object
    ) -> Floats:
        """What the game's `name` returns, which must be finite and always of the same length."""
        what = f"{name} at time {t}"
        vector = np.array(
            floats(self._call(name, f"time {t}", function, t, *arguments), what), ndmin=1
        )
        size = self._sizes.setdefault(name, vector.size)
        if not size:
            raise InputError(f"{what} is empty: give at least one number, even if it is constant")
        if vector.shape != (size,):
            raise InputError(f"{what} has shape {vector.shape}; expected ({size},)")
        if not np.isfinite(vector).all():
            hint = f". {_TOO_EARLY}" if name == "signals" else ""
            raise InputError(f"{what} gives None, NaN or infinity{hint}")
        return vector

    def shock(self, t: int, last: Floats | None, rng: np.random.Generator) -> Floats:
        """(k,), the common state at time `t`."""
        return self._vector("shock", t, self._shock, last, rng)

    def signals(self, t: int, crowd: Crowd) -> Floats:
        crowd = Crowd(crowd.states, [], crowd.weights, crowd.shock)  # nothing later can enter them
        if self._signals is None:
            return np.concatenate([crowd.shock, *map(crowd.mean, range(self.n_populations))])
        try:
            return self._vector("signals", t, self._signals, crowd)
        except (TypeError, IndexError, AttributeError) as error:
            error.add_note(_TOO_EARLY)
            raise

    @cached_property
    def n_signals(self) -> int:  # type: ignore[override]
        rng = np.random.default_rng(0)
        states = [self.sample_start(100, rng, i) for i in range(self.n_populations)]
        weights = [np.full(100, 0.01)] * len(states)
        return len(self.signals(0, Crowd(states, [], weights, self.shock(0, None, rng))))

    def common_noise_of(self, played: Rollout) -> tuple[Floats, Floats]:
        if played.shocks is None:
            raise InputError(
                "the game has a shock, so its mean field is the `mean_field` of a result with "
                "common noise, or one or more rollouts of such a result"
            )
        signals = floats(played.signals, "the mean field's signals")
        if signals.shape != (self.horizon + 1, self.n_signals):
            raise InputError(
                f"the mean field's signals have shape {signals.shape}; the game gives "
                f"{self.n_signals} at each time"
            )
        return self.checked_path(played.shocks), signals

    def common_parts(self, played: Rollout) -> dict[str, Floats]:
        """Return some results of the game's `shock` and `signals` on `played`, for fixed seeds."""
        rng = np.random.default_rng(0)
        lasts = [None, *played.shocks[:-1]]
        crowds = list(enumerate(map(played.crowd, range(self.horizon))))
        return {
            "shock": np.array(
                [[self.shock(t, z, rng) for t, z in enumerate(lasts)] for _ in range(20)]
            ),
            "signals": np.array([self.signals(t, crowd) for t, crowd in crowds]),
        }

    def checked_path(self, given: object) -> Floats:
        """A copy of a user's path of the shock, (T+1, k)."""
        expected = self.horizon + 1, len(self.shock(0, None, np.random.default_rng(0)))
        path = floats(given, "shocks").copy()
        path = path[:, None] if path.ndim == 1 else path
        if path.shape != expected or not np.isfinite(path).all():
            raise InputError(
                f"shocks must be finite numbers {expected}: (time from 0 to T, coordinate); "
                f"they have shape {path.shape}"
            )
        return path

    def draw_paths(self, count: int, rng: np.random.Generator) -> Floats:
        """(count, T+1, k): paths of the shock, each with the game's own distribution.

        They are spread by randomised quasi-Monte Carlo, and paths 2i and 2i + 1 are antithetic.
        Any first few pairs are well spread by themselves.
        """
        paths = []
        for normals in _spread_normals(count, self.horizon, rng):
            path: list[Any] = [None]
            for t, draws in enumerate(normals):
                path.append(self.shock(t, path[-1], ScriptedGenerator(rng, draws)))
            paths.append(path[1:])
        return np.array(paths)


def _spread_normals(count: int, horizon: int, rng: np.random.Generator) -> Floats:
    """(count, T+1, draws): standard normals, which are independent within each path.

    A scrambled Sobol sequence gives the slowest components of a cosine transform over time. Like
    the principal components of a Brownian path, those decide most of where it goes.
    """
    from scipy.fft import idct  # slow to import
    from scipy.stats import qmc

    pairs = math.ceil(count / 2)
    spread = min(horizon + 1, _SOBOL_FREQUENCIES)
    sobol = qmc.Sobol(spread * SCRIPTED_DRAWS, rng=rng).random_base2(math.ceil(math.log2(pairs)))
    components = rng.standard_normal((pairs, horizon + 1, SCRIPTED_DRAWS))
    shares = sobol[:pairs].reshape(pairs, SCRIPTED_DRAWS, spread).swapaxes(1, 2)
    components[:, :spread] = normal_quantiles(shares + 2.0**-31)  # the points lie on a lattice
    steps = idct(components[:, :-1], axis=1, norm="ortho")
    normals = np.concatenate([components[:, -1:], steps], axis=1)
    return np.stack([normals, -normals], axis=1).reshape(-1, *normals.shape[1:])[:count]


def checked_particle_game(game: ParticleGame) -> CheckedParticleGame:
    """Read and check the game as it is now."""
    return (CheckedShockGame if declared(game, "shock") else CheckedParticleGame)(game)
