"""A scenario tree: which outcomes of the common noise can be told apart at each time."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from mfg_envs.inputs.checks import Floats, Ints


@dataclass(frozen=True, eq=False)
class ScenarioTree:
    """S scenarios. A game's states come in S blocks of equal size, one for each.

    Scenarios that cannot yet be told apart share the block of the first of them.

    Attributes:
        probabilities: (S,), all above zero.
        blocks: (T+1, S), the block that holds each scenario's players at each time.
        names: each scenario's title. A game without common noise has one, which is empty.
    """

    probabilities: Floats
    blocks: Ints
    names: tuple[str, ...]

    @classmethod
    def certain(cls, horizon: int) -> Self:
        """The tree of a game without common noise."""
        return cls(np.ones(1), np.zeros((horizon + 1, 1), dtype=int), ("",))

    def __len__(self) -> int:
        return len(self.probabilities)

    @cached_property
    def posteriors(self) -> Floats:
        """(T+1, S): each scenario's probability, given the block that it is in."""
        masses = [np.bincount(blocks, self.probabilities)[blocks] for blocks in self.blocks]
        return self.probabilities / masses

    def expectations(self, t: int, values: Floats) -> Floats:
        """(K, block, X) from `values` (K, scenario, X): their mean, given what is known."""
        means = np.zeros_like(values)
        weighted = self.posteriors[t, :, None] * values
        np.add.at(means.swapaxes(0, 1), self.blocks[t], weighted.swapaxes(0, 1))
        return means

    def by_scenario(self, table: Floats, times: Ints | None = None) -> Floats:
        """(S, N, K, X, ...) from (N, K, S*X, ...): the block of each scenario at K `times`."""
        populations, count, _, *rest = table.shape
        blocks = self.blocks[:count] if times is None else self.blocks[times]
        split = table.reshape(populations, count, len(self), -1, *rest)
        return split[:, np.arange(count), blocks.T].swapaxes(0, 1)

    def in_every_scenario(self, table: Floats) -> Floats:
        """Give a scenario that is not yet known the entries of the scenarios that are like it."""
        return table if len(self) == 1 else np.concatenate(list(self.by_scenario(table)), axis=2)

    def distributions(self, shares: Floats, times: Ints | None = None) -> Floats:
        """`by_scenario` of states or of an occupancy, as the distribution within each scenario."""
        if len(self) == 1:
            return shares[None]
        return conditional(self.by_scenario(shares, times), 3)

    def tiled(self, cells: Ints) -> Ints:
        """(S*X, ...) from a table (X, ...) of cells, such as neighbours: the same in each block."""
        return np.concatenate([cells + block * len(cells) for block in range(len(self))])

    def arrays(self) -> dict[str, np.ndarray]:
        """What a run folder stores, which is nothing without common noise."""
        if self.names == ("",):
            return {}
        return {f"tree/{key}": np.asarray(getattr(self, key)) for key in _FIELDS}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray], horizon: int) -> Self:
        """The inverse of `arrays`."""
        if "tree/blocks" not in arrays:
            return cls.certain(horizon)
        probabilities, blocks, names = (arrays[f"tree/{key}"] for key in _FIELDS)
        if blocks.shape != (horizon + 1, len(names)) or probabilities.shape != names.shape:
            raise ValueError
        return cls(probabilities, blocks, tuple(map(str, names)))


_FIELDS = ("probabilities", "blocks", "names")


def conditional(shares: Floats, first_axis: int) -> Floats:
    """`shares`, scaled to sum to one over the axes from `first_axis` on; uniform if all are 0."""
    totals = shares.sum(axis=tuple(range(first_axis, shares.ndim)), keepdims=True)
    if totals.all():
        return shares / totals
    return np.where(totals > 0, shares, totals.size / shares.size) / np.where(totals > 0, totals, 1)
