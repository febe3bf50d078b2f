"""Generators that reduce variance, for a game's own code, which takes them for NumPy's.

Each player's draws have the distribution that the game asked for. Only the dependence between
players, or between paths, is arranged. A call that cannot be arranged is left to NumPy, so it has
NumPy's result or NumPy's error.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy

from mfg_envs.validation import Floats

Shape = tuple[int, ...]

_MOST_SCRIPTED_INTEGERS = 2**32  # a float64 could not reach all of a much wider range evenly
# The methods of `Generator` that do not draw an independent value for each row.
_NOT_BY_ROW = ("bit_generator", "bytes", "permutation", "permuted", "shuffle", "spawn")


def normal_quantiles(shares: Floats) -> Floats:
    """The inverse of the standard normal distribution function."""
    return scipy.special.ndtri(shares.clip(1e-300, 1 - 2**-53))


def has_row_for_each(shape: Shape, players: int) -> bool:
    """Whether the first axis of `shape`, and no other, can be that of the `players`."""
    return shape[:1] == (players,) and (players == 1 or players not in shape[1:])


class InverseGenerator(np.random.Generator):
    """Makes uniform and normal draws by inverse transform sampling, from `_standard`."""

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        """Standard uniform or normal draws, or None to leave these to NumPy."""
        raise NotImplementedError

    def _scaled(self, is_normal: bool, size: Any, shift: Any = 0.0, scale: Any = 1.0) -> Any:
        """`shift + scale * standard draws`, or None to leave the call to NumPy."""
        try:
            shift = np.asarray(shift, dtype=float)
            scale = np.asarray(scale, dtype=float)
            sizes = () if size is None else size if np.iterable(size) else [size]
            requested = tuple(map(operator.index, sizes))
            shape = np.broadcast_shapes(requested, shift.shape, scale.shape)
        except (TypeError, ValueError):
            return None
        is_valid_scale = ((scale >= 0) & (scale < np.inf)).all()
        if not is_valid_scale or (size is not None and shape != requested):
            return None
        standard = self._standard(shape, is_normal)
        if standard is None:
            return None
        draws = np.asarray(shift + scale * standard)
        return draws.item() if size is None and not shape else draws

    def random(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        draws = self._scaled(False, size) if dtype is np.float64 and out is None else None
        return super().random(size, dtype, out) if draws is None else draws

    def standard_normal(self, size: Any = None, dtype: Any = np.float64, out: Any = None) -> Any:
        draws = self._scaled(True, size) if dtype is np.float64 and out is None else None
        return super().standard_normal(size, dtype, out) if draws is None else draws

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        draws = self._scaled(False, size, low, np.subtract(high, low, dtype=float))
        return super().uniform(low, high, size) if draws is None else draws

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        draws = self._scaled(True, size, loc, scale)
        return super().normal(loc, scale, size) if draws is None else draws

    def spawn(self, n_children: int) -> list[np.random.Generator]:
        """Plain generators. They are seeded from this stream, so they repeat whenever it does."""
        entropy = self.bit_generator.random_raw(2)
        return np.random.default_rng(entropy).spawn(n_children)


class TiledGenerator(InverseGenerator):
    """Common random numbers for a batch that holds `copies` of the same `players`, in a row.

    Uniform and normal draws are a Latin hypercube sample over those players, so that even a small
    crowd has nearly the mean of an infinite one. Any other distribution is drawn by NumPy, and the
    first copy's draws are repeated, unless a parameter may differ from row to row.
    """

    def __init__(self, source: np.random.Generator, players: int, copies: int) -> None:
        super().__init__(source.bit_generator)
        self._source = source
        self._players = players
        self._copies = copies
        self._rows = players * copies

    def _tiled(self, draws: Any) -> Any:
        return np.concatenate([draws[: self._players]] * self._copies)

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        if not has_row_for_each(shape, self._rows):
            return None
        jitter = self._source.random((2, self._players, *shape[1:]))
        shares = (jitter[0].argsort(axis=0) + jitter[1]) / self._players
        return self._tiled(normal_quantiles(shares) if is_normal else shares)


def _tiling(name: str) -> Callable[..., Any]:
    def draw(self: TiledGenerator, /, *arguments: Any, **options: Any) -> Any:
        draws = getattr(self._source, name)(*arguments, **options)
        given = [value for value in (*arguments, *options.values()) if not isinstance(value, type)]
        varies = any(self._rows in np.shape(value) for value in given)
        is_by_row = has_row_for_each(np.shape(draws), self._rows)
        return self._tiled(draws) if is_by_row and not varies else draws

    return draw


for _name in vars(np.random.Generator).keys() - vars(InverseGenerator).keys():
    if not _name.startswith("_") and _name not in _NOT_BY_ROW:
        setattr(TiledGenerator, _name, _tiling(_name))


class ScriptedGenerator(InverseGenerator):
    """Its first draws come from given standard `normals`, one after another.

    That includes `integers`, and `choice`, which NumPy makes from `integers` or `random`. Any
    other draw is from `source`.
    """

    def __init__(self, source: np.random.Generator, normals: Floats) -> None:
        super().__init__(source.bit_generator)
        self._normals = normals

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        count = math.prod(shape)
        if count > len(self._normals):
            return None
        draws = self._normals[:count]
        self._normals = self._normals[count:]
        draws = draws if is_normal else scipy.special.ndtr(draws).clip(max=1 - 2**-53)
        return draws.reshape(shape)

    def integers(
        self,
        low: Any,
        high: Any = None,
        size: Any = None,
        dtype: Any = np.int64,
        endpoint: bool = False,
    ) -> Any:
        drawn = super().integers(low, high, size, dtype, endpoint)  # which checks the arguments
        bounds = (0, low) if high is None else (low, high)
        least, most = (np.trunc(np.asarray(bound, dtype=float)) for bound in bounds)
        is_narrow = np.all((abs(least) + abs(most)) <= _MOST_SCRIPTED_INTEGERS)
        shares = self._standard(np.shape(drawn), False) if is_narrow else None
        if shares is None:
            return drawn
        scripted = least + np.floor((most + endpoint - least) * shares)
        if isinstance(drawn, np.ndarray):
            return np.asarray(scripted, drawn.dtype)
        return type(drawn)(scripted)
