"""The maximum-likelihood model of one population's env: counts of its stored steps.

There are X states and A actions, and a state-action *pair* has the number x * A + a.
"""

import copy
import math
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from mfg_envs.env_games.players import CheckedEnvGame
from mfg_envs.env_games.steps import StepBatch, Steps, StepStore, have_finished
from mfg_envs.validation import Floats, InputError, Ints
from oracles.learned.states import States, action_counts, all_actions, nearest_actions

CLUSTERS = 4096
MOST_STATES = 20_000
_MOST_ACTIONS = 256
_MOST_ENTRIES = 2**24  # of a table (T, X, A)
_LEAST_STATES = 128  # that such a table must have room for
_MOST_NUMBERS = 4096  # of an observation
_MOST_DIMENSIONS = 10  # of one that is real-valued
_PRICED_STEPS = 32_000  # about the most that stand for all, when rewards are computed
_DISCOVERY_RATE = 0.001
_STEPS_PER_PAIR = 10  # the least, so there are few clusters while there are few steps
# How far a step's start is moved toward a centre. The blur that is left keeps plans cautious.
_SHIFT = 0.7
_FINER = 4  # times the clusters, in the model that judges a last row
_GROWTH = 1.4  # of the number of steps, after which clusters are chosen anew


class NoModelError(InputError):
    """An env has no tabular model."""

    def __init__(self, reason: str) -> None:
        super().__init__(
            f"the planner cannot learn a model of this game, since {reason}. Use a deep oracle"
        )


def require_model(game: CheckedEnvGame) -> None:
    """Refuse a game whose description already rules a model out."""
    if game.is_coupled:
        raise NoModelError("its before_step makes the dynamics depend on the crowd")
    for population in game.populations:
        spaces = population.spaces
        most = min(_MOST_ACTIONS, _MOST_ENTRIES // _LEAST_STATES // game.horizon)
        if (actions := math.prod(action_counts(spaces))) > most:
            raise NoModelError(f"its table would have {actions:,} actions, and the limit is {most}")
        if (size := spaces.vector_type.shape[0]) > _MOST_NUMBERS:
            raise NoModelError(
                f"its observation has {size:,} numbers, and the limit is {_MOST_NUMBERS:,}"
            )
        if StepStore(population, game.n_populations).batch_limit < game.horizon:
            raise NoModelError("the run's store of steps would hold too few of its episodes")


class Sample(NamedTuple):
    """Some `steps`, each of which stands for as many steps of its pair as its count."""

    pairs: Ints
    counts: Floats
    steps: Steps

    def thinned(self) -> Self:
        """Return a stratified sample, with the same count for each pair. Equal steps are merged.

        A pair's steps are sorted by reward. They are cut into strata both by rank and by reward,
        so a rare large reward keeps its own count. The median stands for each stratum.
        """
        steps = self.steps
        features = steps["features"] if steps["features"].size else steps["observation"]
        keys = [signature(steps["action"]), signature(features), steps["reward"], self.pairs]
        order = np.lexsort(keys)
        _, _, rewards, pairs = ordered = np.array(keys)[:, order]
        distinct = _run_starts(*ordered)
        counts = np.add.reduceat(self.counts[order], distinct)
        order, rewards, pairs = order[distinct], rewards[distinct], pairs[distinct]

        firsts = _run_starts(pairs)
        lengths = np.diff(firsts, append=len(pairs))

        def fractions(rising: Floats) -> Floats:
            """Scale each pair's part of `rising` to run from 0 to 1."""
            low, high = rising[[firsts, firsts + lengths - 1]].repeat(lengths, axis=1)
            return (rising - low) / np.where(high > low, high - low, 1)

        ends = counts.cumsum()
        levels = max(_PRICED_STEPS // len(firsts) // 2, 2) - 1e-6
        places = np.array([fractions(ends - counts / 2), fractions(rewards)])
        strata = _run_starts(pairs, *np.floor(levels * places))
        totals = np.add.reduceat(counts, strata)
        medians = ends.searchsorted((ends - counts)[strata] + totals / 2)
        kept = order[medians.clip(strata, np.append(strata[1:], len(ends)) - 1)]
        return type(self)(self.pairs[kept], totals, steps[kept])


def signature(rows: np.ndarray) -> Floats:
    """Return one number for each row, which tells different rows apart."""
    flat = rows.reshape(len(rows), rows[0].size)
    return (flat * np.random.default_rng(0).random(flat.shape[1])).sum(axis=1)


def _run_starts(*keys: np.ndarray) -> Ints:
    """Return the indices at which any of the `keys` changes, after 0."""
    return np.append(0, 1 + np.flatnonzero(np.diff(keys).any(axis=0)))


class Model:
    """The counts of a `store`, which depend only on its batches and their order.

    Args:
        clusters: The number of states, if observations are real-valued.

    Attributes:
        moves: (X*A, X), how often each pair led to each state.
        starts: (X,), how often an episode began in each state.
        new_steps: For each step of exploration, whether it led to an observation of no state.
    """

    def __init__(
        self, game: CheckedEnvGame, population: int, store: StepStore, clusters: int = CLUSTERS
    ) -> None:
        require_model(game)
        self.game = game
        self.population = population
        self.store = store
        self.spaces = game.spaces_of(population)
        self.actions = all_actions(self.spaces)
        self._most_states = min(MOST_STATES, _MOST_ENTRIES // game.horizon // len(self.actions))
        self._clusters = clusters
        self.new_steps = np.zeros(0, dtype=bool)
        self._batches = 0  # that have been counted
        self._clustered_steps = 0  # that there were when the clusters were chosen
        self._begin(States(np.zeros(0, self.spaces.vector_type), np.zeros(0)))

    def _begin(self, states: States) -> None:
        self.states = states
        self.moves = sparse.csr_array((len(states) * len(self.actions), len(states)))
        self.starts: np.ndarray = np.zeros(len(states))
        self._samples: list[Sample] = []
        self._was_truncated, self._went_on = np.zeros((2, self.game.horizon), dtype=bool)

    def update(self) -> None:
        """Count the batches that the store has gained. It may raise `NoModelError`."""
        for batch in self.store.batches[self._batches :]:
            self._add(batch)
            self._batches += 1

    def _add(self, batch: StepBatch) -> None:
        steps = batch.steps
        arrivals = steps["next_observation"][~steps["terminated"]]
        if batch.source == "exploration":
            are_new = self.states.are_new(steps["next_observation"]) & ~steps["terminated"]
            self.new_steps = np.append(self.new_steps, are_new)
        if not self.states.are_clusters:
            self.states = self.states.extended(np.concatenate([steps["observation"], arrivals]))
        batches = self.store.batches[: self._batches + 1]
        size = sum(len(each.steps) for each in batches)
        if self._needs_clusters(size) and size > _GROWTH * self._clustered_steps:
            self._cluster(batches, self._clusters)
        else:
            self._count(steps)

    def _cluster(self, batches: list[StepBatch], most: int) -> None:
        """Choose up to `most` clusters anew, and count the `batches` again."""
        steps = np.concatenate([batch.steps for batch in batches])
        self._clustered_steps = len(steps)
        supported = len(steps) // (_STEPS_PER_PAIR * len(self.actions)) + 1
        count = min(supported, most, self._most_states)
        self._begin(States.clusters(steps["observation"], count))
        for part in np.array_split(steps, math.ceil(len(steps) / _PRICED_STEPS)):
            self._count(part)

    def finer(self) -> Self:
        """Return a model of the same steps with more clusters, if it has any."""
        finer = copy.copy(self)
        if self.states.are_clusters:
            finer._cluster(self.store.batches, _FINER * self._clusters)
        return finer

    def _needs_clusters(self, steps: int) -> bool:
        """Return whether the observations of so many `steps` are real-valued, or refuse them."""
        points = self.states.points
        may_repeat = len(points) <= min(max(steps / 2, _LEAST_STATES), self._most_states, CLUSTERS)
        if self.states.are_clusters or may_repeat:
            return self.states.are_clusters
        values = 1 + np.count_nonzero(np.diff(np.sort(points, axis=0), axis=0), axis=0)
        is_real = ((values > len(points) / 4) & (points % 1).any(axis=0)).any()
        if is_real and (dimensions := np.count_nonzero(values > 1)) > _MOST_DIMENSIONS:
            raise NoModelError(
                f"its observations are real-valued and have {dimensions} dimensions, and the "
                f"limit is {_MOST_DIMENSIONS}"
            )
        if not is_real and len(points) > self._most_states:
            raise NoModelError(f"it shows over {self._most_states:,} distinct observations")
        return bool(is_real)

    def _count(self, steps: Steps) -> None:
        times = steps["time"].clip(max=self.game.horizon - 1)
        self._was_truncated[times[steps["truncated"]]] = True
        self._went_on[times[~steps["truncated"] & ~steps["terminated"]]] = True
        states, shares = self.states.locate(steps["observation"])
        after = steps["next_observation"][:, None]
        if self.states.are_clusters:  # each centre moves much as the observation did
            offsets = self.states.points[states - 1] - steps["observation"][:, None]
            after = after + _SHIFT * offsets
        located = self.states.locate(after.reshape(states.size, -1))
        arrivals, arriving = (array.reshape(*states.shape, -1) for array in located)
        arrivals[have_finished(steps, self.time_limit)] = 0
        pairs = states * len(self.actions) + nearest_actions(self.spaces, steps["action"])[:, None]

        shape = len(self.states) * len(self.actions), len(self.states)
        rows, columns = np.broadcast_arrays(pairs[:, :, None], arrivals)
        counts = shares[:, :, None] * arriving
        self.moves.resize(shape)
        self.moves += sparse.csr_array((counts.ravel(), (rows.ravel(), columns.ravel())), shape)
        starts = np.bincount(states[times == 0].ravel(), shares[times == 0].ravel(), shape[1])
        self.starts = starts + np.pad(self.starts, (0, shape[1] - len(self.starts)))
        self._samples.append(Sample(pairs.ravel(), shares.ravel(), steps.repeat(pairs.shape[1])))
        if sum(len(sample.pairs) for sample in self._samples[1:]) > _PRICED_STEPS:
            self._samples = [self.sample()]

    def sample(self) -> Sample:
        """Return the steps on which rewards are computed."""
        fields = map(np.concatenate, zip(*self._samples, strict=True))
        return Sample(*fields).thinned()

    @property
    def time_limit(self) -> int:
        """The steps after which the env has truncated every episode, or else the horizon."""
        return 1 + int(np.append((self._was_truncated & ~self._went_on)[:-1], True).argmax())

    def counts(self) -> Floats:
        """Return how often each action was tried in each state, (X, A)."""
        return self.moves.sum(axis=1).reshape(-1, len(self.actions))

    def allowed(self) -> np.ndarray:
        """Return which actions the env's mask allows, (X, A). State 0 has none."""
        allowed = np.ones((len(self.states), len(self.actions)), dtype=bool)
        allowed[0] = False
        if self.spaces.is_masked:
            forbidden = 1 - self.spaces.parts_of(self.states.points)["action_mask"]
            allowed[1:] = forbidden @ self.spaces.indicators(self.actions).T == 0
        return allowed

    def transitions(self) -> sparse.csr_array:
        """Return p(x' | x, a), as (X*A, X). The row of an action that was never tried is zero."""
        counts = self.counts().ravel()
        scales = sparse.diags_array(1 / np.where(counts > 0, counts, 1))
        return sparse.csr_array(scales @ self.moves)

    @property
    def coverage(self) -> float:
        """The share of the actions, in the states that were seen, that have been tried."""
        return float((self.counts() > 0)[self.allowed()].mean())

    @property
    def is_discovering(self) -> bool:
        """Whether new states still come fast, in the last tenth of exploration's steps."""
        recent = self.new_steps[len(self.new_steps) * 9 // 10 :]
        return bool(recent.sum() > _DISCOVERY_RATE * len(recent))
