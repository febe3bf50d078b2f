"""Cutting the states into regions, whose players each have a mixture of their own."""

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints
from mfg_envs.tabular.rules import CheckedGame


def start_regions(rules: CheckedGame, population: int, most: int) -> Floats:
    """(R, X): the initial distribution, as the sum of up to `most` parts of neighbouring states."""
    initial = rules.initial[population]
    parts = _halved(rules, np.flatnonzero(initial), most)
    regions = np.zeros((len(parts), rules.n_states))
    for region, cells in zip(regions, parts, strict=True):
        region[cells] = initial[cells]
    return regions


def state_regions(rules: CheckedGame, most: int) -> Ints:
    """(X,): the index of each state's region, among up to `most` of neighbouring states."""
    regions = np.empty(rules.n_states, dtype=int)
    for index, cells in enumerate(_halved(rules, np.arange(rules.n_states), most)):
        regions[cells] = index
    return regions


def _halved(rules: CheckedGame, cells: Ints, parts: int) -> list[Ints]:
    """`cells` in parts of equal size, cut across their longer side again and again."""
    if (parts := min(parts, len(cells))) == 1:
        return [cells]
    y, x = np.divmod(cells, rules.n_states if rules.grid is None else rules.grid.width)
    cells = cells[np.lexsort((y, x) if np.ptp(x) >= np.ptp(y) else (x, y))]
    cut = round(len(cells) * (parts // 2) / parts)
    return _halved(rules, cells[:cut], parts // 2) + _halved(rules, cells[cut:], parts - parts // 2)
