"""The bounds of a `Box` in float64.

A `Box` rounds its bounds to float32 by default, so `Box(0, 0.1)` holds 0.10000000149. States and
actions are float64, where that difference shows.
"""

import numpy as np
from gymnasium import spaces

from mfg_envs.inputs.checks import Floats

# A rounded bound that prints with at most this many digits is taken to be that decimal number.
_TYPED_DIGITS = 5
# Some spaces say "no bound" with float32's largest number.
_NO_BOUND = 1e30


def _possible_range(bound: np.generic) -> tuple[float, float]:
    """The least and the most that the user may have written, the stored value included."""
    stored = float(bound)
    if bound.dtype.kind != "f" or bound.dtype.itemsize >= 8 or abs(stored) >= _NO_BOUND:
        return stored, stored
    decimal = float(f"{stored:.{_TYPED_DIGITS}g}")
    if bound.dtype.type(decimal) == bound:
        return min(stored, decimal), max(stored, decimal)
    rounding = abs(float(np.spacing(bound))) / 2
    if rounding < 1 and float(str(bound)) == stored:  # such as 1234567 or 1234.5625
        return stored, stored
    return stored - rounding, stored + rounding


def _possible_ranges(bounds: np.ndarray) -> Floats:
    """(2, size): `_possible_range` of each bound."""
    distinct, positions = np.unique(bounds.ravel(), return_inverse=True)
    return np.array([_possible_range(bound) for bound in distinct])[positions].T


def inner_bounds(space: spaces.Box) -> tuple[Floats, Floats]:
    """Flat bounds inside both the stored and the written ones. Actions are kept within them."""
    return _possible_ranges(space.low)[1], _possible_ranges(space.high)[0]


def outer_bounds(space: spaces.Box) -> tuple[Floats, Floats]:
    """Flat bounds around both the stored and the written ones. States may lie within them."""
    return _possible_ranges(space.low)[0], _possible_ranges(space.high)[1]


def is_bounded(bounds: Floats) -> np.ndarray:
    """For each entry, whether it is a real bound."""
    return np.abs(bounds) < _NO_BOUND
