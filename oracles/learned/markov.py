"""A test of whether an env's observations are its whole state.

If they are, then given the state and the action, a step's outcome depends neither on the time nor
on what came before. Pearson's chi-squared test of independence is summed over all pairs.
"""

import numpy as np
import scipy

from mfg_envs.core.crowd import fixed_sample
from mfg_envs.env_games.steps import Steps, have_finished
from mfg_envs.validation import Floats, Ints
from oracles.learned.model import Model, signature
from oracles.learned.states import nearest_actions

_STANDARD_ERRORS = 5
_MOST_STEPS = 200_000
_COMPARED_STEPS = 20_000
_COMPARED_BYTES = 2**24
_NEIGHBOURS = 10
_MOST_DIMENSIONS = 6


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
    more_rows = np.bincount(pairs, 1 / rows)[pairs] - 1
    more_columns = np.bincount(pairs, 1 / columns)[pairs] - 1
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
    outcomes[have_finished(steps, model.time_limit)] = 0
    for values in (steps["reward"], signature(steps["features"])):
        outcomes = 2 * outcomes + _above_mean(values, pairs)
    times = steps["time"]
    previous = np.roll(pairs, 1) * (times > 0)
    first = states[np.arange(len(steps)) - times]
    return not any(_depends(outcomes, context, pairs) for context in (times, previous, first))


def has_clock(steps: Steps) -> bool:
    """Return whether the time helps to predict the outcome of a step, with any observations.

    Each step is compared with others of a like observation and action. The one that is nearest in
    time predicts it clearly better than the most alike only if the time matters.
    """
    steps = steps[fixed_sample(len(steps), min(_COMPARED_STEPS, _COMPARED_BYTES // steps.itemsize))]
    if len(steps) <= _NEIGHBOURS:
        return False
    rng = np.random.default_rng(0)
    seen = steps["observation"].astype(float)
    given = _standardised(np.column_stack([seen, steps["action"].reshape(len(steps), -1)]))
    if given.shape[1] > _MOST_DIMENSIONS:  # a random projection keeps equal rows equal
        given = given @ rng.normal(size=(given.shape[1], _MOST_DIMENSIONS))
    given += 1e-9 * rng.normal(size=given.shape)  # which breaks ties
    neighbours = scipy.spatial.KDTree(given).query(given, _NEIGHBOURS + 1, eps=0.5)[1][:, 1:]
    gaps = np.abs(steps["time"][neighbours] - steps["time"][:, None])
    timely = neighbours[np.arange(len(steps)), gaps.argmin(axis=1)]
    moves = (steps["next_observation"] - seen) * ~steps["terminated"][:, None]
    for outcomes in (steps["reward"][:, None], steps["terminated"][:, None], moves):
        values = _standardised(outcomes.astype(float))
        without = np.abs(values - values[neighbours[:, 0]]).sum(axis=1)
        with_time = np.abs(values - values[timely]).sum(axis=1)
        gains = 0.9 * without - with_time
        if gains.sum() > _STANDARD_ERRORS * np.sqrt(np.square(gains).sum()):
            return True
    return False


def _standardised(columns: Floats) -> Floats:
    spread = columns.std(axis=0)
    return columns / np.where(spread > 0, spread, 1)
