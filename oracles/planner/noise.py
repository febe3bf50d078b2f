"""Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008): evenly spread noise for states that are sorted.

Row i of a draw is (shift + i * increment) mod 1, with a random shift. So each row alone has the
right distribution, while the noise of neighbouring rows cancels in a regression.
"""

from typing import Any

import numpy as np
from scipy.special import ndtri

from mfg_envs.inputs.checks import Floats

# The golden ratio, then square roots of primes. Any further columns are drawn independently.
_INCREMENTS = np.array([(1 + 5**0.5) / 2, *np.sqrt([2, 3, 7, 11, 13, 19, 23, 29, 31, 41, 43])])


class ReplayedGenerator(np.random.Generator):
    """A generator for a game's `move`, which repeats its draws after each `rewind`.

    Uniform and normal draws with a row for each of `rows` states are spread evenly. Any other draw
    is NumPy's own.
    """

    def __init__(self, seed: int, rows: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self._start = self.bit_generator.state
        self._seed = seed
        self._rows = rows
        self._draws: dict[tuple[int, tuple[int, ...], bool], Floats] = {}
        self._columns = 0  # that were drawn since the last rewind

    def rewind(self) -> None:
        self.bit_generator.state = self._start
        self._columns = 0

    def _spread(self, size: Any, is_normal: bool) -> Floats | None:
        """Standard draws, or None if they are not one row for each state."""
        shape = () if size is None else tuple(np.atleast_1d(size).tolist())
        if shape[:1] != (self._rows,):
            return None
        first = self._columns
        count = int(np.prod(shape[1:]))
        self._columns += count
        key = first, shape, is_normal
        if key not in self._draws:
            shares = np.random.default_rng([self._seed, first]).random((self._rows, count))
            increments = _INCREMENTS[first : first + count]
            even = slice(len(increments))
            shares[:, even] = (shares[0, even] + np.outer(np.arange(self._rows), increments)) % 1
            self._draws[key] = (ndtri(shares.clip(1e-300)) if is_normal else shares).reshape(shape)
        return self._draws[key].copy()

    def random(self, size: Any = None, *more: Any, **options: Any) -> Any:
        draws = None if more or options else self._spread(size, is_normal=False)
        return super().random(size, *more, **options) if draws is None else draws

    def standard_normal(self, size: Any = None, *more: Any, **options: Any) -> Any:
        draws = None if more or options else self._spread(size, is_normal=True)
        return super().standard_normal(size, *more, **options) if draws is None else draws

    def uniform(self, low: Any = 0.0, high: Any = 1.0, size: Any = None) -> Any:
        draws = self._spread(size, is_normal=False)
        if draws is None:
            return super().uniform(low, high, size)
        return np.asarray(low) + np.subtract(high, low) * draws

    def normal(self, loc: Any = 0.0, scale: Any = 1.0, size: Any = None) -> Any:
        draws = self._spread(size, is_normal=True)
        if draws is None:
            return super().normal(loc, scale, size)
        return np.asarray(loc) + np.asarray(scale) * draws
