"""Array-RQMC (L'Ecuyer, Lécot and Tuffin, 2008): evenly spread noise for states that are sorted.

Row i of a draw is (shift + i * increment) mod 1, with a random shift. So each row alone has the
right distribution, while the noise of neighbouring rows cancels in a regression.
"""

import math

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.particles.generators import (
    InverseGenerator,
    Shape,
    has_row_for_each,
    normal_quantiles,
)

# The golden ratio, then square roots of primes. Any further columns are drawn independently.
_INCREMENTS = np.array([(1 + 5**0.5) / 2, *np.sqrt([2, 3, 7, 11, 13, 19, 23, 29, 31, 41, 43])])


class ReplayedGenerator(InverseGenerator):
    """A generator for a game's `move`, which repeats its draws after each `rewind`.

    Uniform and normal draws with a row for each of `rows` states are spread evenly. Any other draw
    is NumPy's own.
    """

    def __init__(self, seed: int, rows: int) -> None:
        super().__init__(np.random.PCG64(seed))
        self._start = self.bit_generator.state
        self._seed = seed
        self._rows = rows
        self._known: dict[tuple[int, Shape, bool], Floats] = {}
        self.rewind()

    def rewind(self, subset: Ints | None = None) -> None:
        """Start again. The next draws are those of a `subset` of the rows, if one is given."""
        self.bit_generator.state = self._start
        if subset is not None:
            self.bit_generator.advance(int(subset[0]) << 40)  # type: ignore[attr-defined]
        self._subset = subset
        self._columns = 0  # that were drawn since

    def _standard(self, shape: Shape, is_normal: bool) -> Floats | None:
        if not has_row_for_each(shape, self._rows if self._subset is None else len(self._subset)):
            return None
        first = self._columns
        count = math.prod(shape[1:])
        self._columns += count
        key = first, shape[1:], is_normal
        if key not in self._known:
            shares = np.random.default_rng([self._seed, first]).random((self._rows, count))
            increments = _INCREMENTS[first : first + count]
            even = slice(len(increments))
            shares[:, even] = (shares[0, even] + np.outer(np.arange(self._rows), increments)) % 1
            draws = normal_quantiles(shares) if is_normal else shares
            self._known[key] = draws.reshape(self._rows, *shape[1:])
        return self._known[key] if self._subset is None else self._known[key][self._subset]
