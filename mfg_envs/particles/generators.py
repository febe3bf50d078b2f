"""Generators that reduce variance, for a game's own code, which takes them for NumPy's.

Each single draw has the distribution that the game asked for. Only the dependence between draws
is arranged.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from mfg_envs.inputs.checks import Floats

Shape = tuple[int, ...]


def normal_quantiles(shares: Floats) -> Floats:
    """The inverse of the standard normal distribution function."""
    from scipy.special import ndtri  # slow to import

    return ndtri(shares.clip(1e-300, 1 - 2**-53))


class InverseGenerator(np.random.Generator):
    """Makes uniform and normal draws by inverse transform sampling, from `_standard`."""

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        """Standard uniform or normal draws, or None to leave these to NumPy."""
        raise NotImplementedError

    def _draws(self, size: Any, is_normal: bool, *parameters: Any) -> Any:
        if size is None:
            size = np.broadcast_shapes(*map(np.shape, parameters))
        draws = self._standard(tuple(np.ravel(size).astype(int).tolist()), is_normal)
        return None if draws is None else draws[()]

    def random(self, size: Any = None, *more: Any, **options: Any) -> Any:
        draws = None if more or options else self._draws(size, False)
        return super().random(size, *more, **options) if draws is None else draws

    def standard_normal(self, size: Any = None, *more: Any, **options: Any) -> Any:
        draws = None if more or options else self._draws(size, True)
        return super().standard_normal(size, *more, **options) if draws is None else draws

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        draws = self._draws(size, False, low, high)
        if draws is None:
            return super().uniform(low, high, size)
        return np.asarray(low) + np.subtract(high, low) * draws

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        draws = self._draws(size, True, loc, scale)
        if draws is None:
            return super().normal(loc, scale, size)
        return np.asarray(loc) + np.asarray(scale) * draws


class TiledGenerator(InverseGenerator):
    """Common random numbers for a batch that holds `copies` of the same `players`, in a row.

    Uniform and normal draws are a Latin hypercube sample over those players, so that even a small
    crowd has nearly the mean of an infinite one.
    """

    def __init__(self, source: np.random.Generator, players: int, copies: int) -> None:
        super().__init__(source.bit_generator)
        self._source = source
        self._players = players
        self._copies = copies

    def _tiled(self, draws: Any) -> Any:
        return np.concatenate([draws[: self._players]] * self._copies)

    def _has_all_rows(self, array: Any) -> bool:
        return np.shape(array)[:1] == (self._players * self._copies,)

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        if shape[:1] != (self._players * self._copies,):
            return None
        jitter = self._source.random((2, self._players, *shape[1:]))
        shares = (jitter[0].argsort(axis=0) + jitter[1]) / self._players
        return self._tiled(normal_quantiles(shares) if is_normal else shares)


def _tiling(name: str) -> Callable[..., Any]:
    def draw(self: TiledGenerator, *arguments: Any, **options: Any) -> Any:
        draws = getattr(self._source, name)(*arguments, **options)
        arrays = [a for a in (*arguments, *options.values()) if isinstance(a, np.ndarray)]
        is_alike = self._has_all_rows(draws) and not any(map(self._has_all_rows, arrays))
        return self._tiled(draws) if is_alike else draws

    return draw


# Any other distribution is tiled too, unless its parameters differ from row to row.
for _name in (
    *("beta", "binomial", "choice", "exponential", "gamma", "geometric", "gumbel", "integers"),
    *("laplace", "logistic", "lognormal", "multivariate_normal", "poisson", "standard_t"),
):
    setattr(TiledGenerator, _name, _tiling(_name))


class ScriptedGenerator(InverseGenerator):
    """Its first draws come from given standard `normals`, one after another.

    That includes single draws of `integers` and `choice`. Any other draw is from `source`.
    """

    def __init__(self, source: np.random.Generator, normals: Floats) -> None:
        super().__init__(source.bit_generator)
        self._source = source
        self._normals = normals

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        from scipy.special import ndtr  # slow to import

        count = math.prod(shape)
        if count > len(self._normals):
            return None
        draws, self._normals = self._normals[:count], self._normals[count:]
        return (draws.copy() if is_normal else ndtr(draws).clip(max=1 - 2**-53)).reshape(shape)

    def integers(self, low: Any, high: Any = None, size: Any = None, **options: Any) -> Any:  # type: ignore[override]
        if options:
            return self._source.integers(low, high, size, **options)
        low, high = (0, low) if high is None else (low, high)
        return np.floor(self.uniform(low, high, size)).astype(int)

    def choice(  # type: ignore[override]
        self, a: Any, size: Any = None, replace: bool = True, p: Any = None, **options: Any
    ) -> Any:
        drawn = self._source.choice(a, size, replace, p, **options)  # which checks the arguments
        if options or not replace:
            return drawn
        entries = np.asarray(a) if np.ndim(a) else np.arange(a)
        cdf = np.cumsum(np.ones(len(entries)) if p is None else p)
        return entries[np.searchsorted(cdf, self.random(size) * cdf[-1], side="right")]
