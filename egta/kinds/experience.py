"""What a run has seen of an `EnvGame`'s envs: its stored steps, and the models that they give."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from egta.history import Row, State
from mfg_envs.env_games.players import CheckedEnvGame
from mfg_envs.env_games.steps import StepBatch, Steps, StepStore
from oracles.learned.exploration import explore
from oracles.learned.markov import is_complete
from oracles.learned.model import Model, NoModelError

# Exploration's steps, as multiples of the players times the horizon, or the least one.
_LEAST_HORIZON = 24
_FIRST_SHARE = 4
_DISCOVERING_SHARE = 1
_LATER_SHARE = 1 / 8
# The new steps of an oracle that replays an explored env's. They mainly set how long it trains.
COLD_REPLAYING_STEPS = 30_000
WARM_REPLAYING_STEPS = 10_000


class Experience:
    """Holds the steps of exploration, of the oracle and of the empirical game, but not the judge's.

    Args:
        players: The episodes of each strategy in the empirical game, which exploration follows.
        clusters: The number of a model's states, if observations are real-valued.
        is_oracles: Whether the oracle learns from it. Exploration then counts among its steps.

    Attributes:
        models: One for each population, or none if the envs turn out to have no tabular model.
        refusal: The reason for that.
    """

    models: list[Model]
    refusal: NoModelError | None = None

    def __init__(self, game: CheckedEnvGame, players: int, clusters: int, is_oracles: bool) -> None:
        self.game = game
        self.is_oracles = is_oracles
        self._unit = players * max(game.horizon, _LEAST_HORIZON)
        self._clusters = clusters
        self.load({})

    def add(self, population: int, steps: Steps, source: str) -> None:
        self.stores[population].add(steps, source)
        self._update()

    def _update(self) -> None:
        with self._noting_refusal():
            for model in self.models:
                model.update()

    @contextmanager
    def _noting_refusal(self) -> Iterator[None]:
        try:
            yield
        except NoModelError as refusal:
            self.models = []
            self.refusal = refusal

    def explore(self, seed: int) -> np.ndarray:
        """Explore for one iteration, and return the steps that each population took, (N,)."""
        before = [store.size for store in self.stores]
        with self._noting_refusal():
            for model in self.models:
                share = _DISCOVERING_SHARE if model.is_discovering else _LATER_SHARE
                share = share if model.new_steps.size else _FIRST_SHARE
                explore(model, max(int(share * self._unit), self.game.horizon), (seed,))
        return np.subtract([store.size for store in self.stores], before)

    def figures(self) -> Row:
        """Return its part of a history row."""
        row: Row = {"stored_steps": sum(store.size for store in self.stores)}
        if self.models:
            row["coverage"] = min(model.coverage for model in self.models)
            row["model_states"] = sum(len(model.states) for model in self.models)
            row["is_discovering"] = any(model.is_discovering for model in self.models)
            row["is_complete"] = all(map(is_complete, self.models))
        return row

    def unsaved(self) -> State:
        """Return the batches that were stored since the last call, for a checkpoint."""
        arrays = {}
        for i, store in enumerate(self.stores):
            for k, batch in list(enumerate(store.batches))[self._saved[i] :]:
                arrays[f"{i}/{k}/{batch.source}"] = batch.steps
            self._saved[i] = len(store.batches)
        return arrays

    def load(self, arrays: State) -> None:
        """Begin anew, with all that `unsaved` has returned, in the same order."""
        game = self.game
        self.stores = [StepStore(population, game.n_populations) for population in game.populations]
        for key, steps in arrays.items():
            population, _, source = key.split("/")
            self.stores[int(population)].append(StepBatch(steps, source))
        self._saved = [len(store.batches) for store in self.stores]
        with self._noting_refusal():
            self.models = [Model(game, *each, self._clusters) for each in enumerate(self.stores)]
        self._update()
