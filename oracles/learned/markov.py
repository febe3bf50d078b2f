"""A test of whether an env's observations are its whole state.

If they are, then given the state and the action, a step's outcome depends neither on the time nor
on what came before. Pearson's chi-squared test of independence is summed over all pairs.
"""

import numpy as np

from mfg_envs.validation import Floats, Ints
from oracles.learned.model import Model, signature
from oracles.learned.states import nearest_actions

_STANDARD_ERRORS = 5
_MOST_STEPS = 200_000


def _group_sizes(*keys: Ints) -> Ints:
    """Return, for each row, the number of rows that have the same `keys`."""
    groups = np.ravel_multi_index(keys, [key.max() + 1 for key in keys])
    _, inverse, sizes = np.unique(groups, return_inverse=True, return_counts=True)
    return sizes[inverse]


def _depends(outcomes: Ints, contexts: Ints, pairs: Ints) -> bool:
    """Return whether `outcomes` depend on `contexts` within the `pairs`. All three are (n,)."""
    total = _group_sizes(pairs)
    rows = _group_sizes(pairs, contexts)
    columns = _group_sizes(pairs, outcomes)
    chi_squared = (_group_sizes(pairs, contexts, outcomes) * total / rows / columns - 1).sum()
    more_rows, more_columns = (
        np.bincount(pairs, 1 / sizes)[pairs] - 1 for sizes in (rows, columns)
    )
    expected = (more_rows * more_columns / np.maximum(total - 1, 1)).sum()  # under permutation
    return bool(chi_squared > expected + _STANDARD_ERRORS * np.sqrt(2 * expected + 1))


def _above_mean(values: Floats, pairs: Ints) -> np.ndarray:
    means = np.bincount(pairs, values)[pairs] / np.bincount(pairs)[pairs]
    return values > means + 1e-9 * np.abs(means)


def is_complete(model: Model) -> bool:
    """Return whether the model has tried everything, and its steps show no hidden state or clock.

    Only exploration is tested, since the empirical game's episodes share their random numbers.
    """
    if model.states.are_clusters or model.is_discovering or model.coverage < 1:
        return False
    explored = [batch.steps for batch in model.store.batches if batch.source == "exploration"]
    steps = np.concatenate(explored)[:_MOST_STEPS]
    states = model.states.locate(steps["observation"])[0][:, 0]
    pairs = states * len(model.actions) + nearest_actions(model.spaces, steps["action"])
    outcomes = model.states.locate(steps["next_observation"])[0][:, 0]
    outcomes[model.have_finished(steps)] = 0
    for values in (steps["reward"], signature(steps["features"])):
        outcomes = 2 * outcomes + _above_mean(values, pairs)
    times = steps["time"]
    previous = np.roll(pairs, 1) * (times > 0)
    first = states[np.arange(len(steps)) - times]
    return not any(_depends(outcomes, context, pairs) for context in (times, previous, first))
