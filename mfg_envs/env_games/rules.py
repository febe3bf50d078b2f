"""An `EnvGame` as the algorithms use it."""

import math
from collections.abc import Callable

import numpy as np

from mfg_envs.env_games.copies import EnvCopies, Shard
from mfg_envs.env_games.game import EnvGame, Population
from mfg_envs.env_games.observations import EnvSpaces
from mfg_envs.inputs.checks import Floats, InputError, floats
from mfg_envs.inputs.declared import declared
from mfg_envs.inputs.outcomes import outcomes_by_scenario
from mfg_envs.particles.crowd import Crowd, Rollout
from mfg_envs.particles.game import finite_horizon
from mfg_envs.workers.pool import Pool, current_pool


class CheckedEnvGame:
    """Makes the copies of the envs, and guards every call of the game's `reward`.

    Attributes:
        is_coupled: whether the mean field changes the dynamics.
        reads_crowd: whether it matters at all.
        dim: the most features of any population.
    """

    def __init__(self, game: EnvGame) -> None:
        self.game = game
        self.horizon = finite_horizon(game.horizon)
        self.populations: list[Population] = declared(game, "populations")
        self.n_populations = len(self.populations)
        self.dim = max(population.dim for population in self.populations)
        self.discount: float = declared(game, "discount", 1.0)
        self.discounts: Floats = self.discount ** np.arange(self.horizon + 1.0)
        self._reward = declared(game, "reward")
        self._before_step = declared(game, "before_step")
        self.is_coupled = self._before_step is not None
        self.reads_crowd = self.is_coupled or self._reward is not None
        self._copies: dict[tuple[int, Pool], EnvCopies] = {}

    def __reduce__(self) -> tuple[type, tuple[EnvGame]]:
        return CheckedEnvGame, (self.game,)  # without the copies

    def spaces_of(self, population: int) -> EnvSpaces:
        """Return the population's spaces."""
        return self.populations[population].spaces

    def new_copies(self, population: int, keeps_infos: bool = False) -> EnvCopies:
        """Return copies of the population's env that nobody else uses."""
        shard = Shard(self.populations[population], population, self._before_step, keeps_infos)
        return EnvCopies(shard)

    def copies(self, population: int) -> EnvCopies:
        """Return the copies that all rollouts share, since an env may be slow to make."""
        key = population, current_pool()
        if key not in self._copies:
            self._copies[key] = self.new_copies(population)
        return self._copies[key]

    def close(self) -> None:
        """Close the copies that rollouts have used."""
        while self._copies:
            self._copies.popitem()[1].close()

    def entries(self, players: int) -> int:
        """Return the size of a rollout with this many `players` in each population."""
        actions = max(math.prod(population.spaces.action_shape) for population in self.populations)
        return self.n_populations * (self.horizon + 1) * players * (self.dim + actions + 1)

    def reward(
        self,
        t: int,
        features: Floats,
        actions: np.ndarray,
        rewards: Floats,
        crowd: Callable[[int], Crowd],
        population: int,
    ) -> Floats:
        """Return what these players earn, given the env's `rewards` and the `crowd` of any time."""
        if self._reward is None or not len(rewards):
            return rewards
        what = f"reward at time {t}, population {population}"
        answer = self._reward(t, features, actions, rewards, crowd(t), population)
        if answer is None:
            raise InputError(f"{what} returns None; expected rewards of shape {rewards.shape}")
        paid = floats(answer, what)
        if paid.shape != rewards.shape:
            raise InputError(f"{what} has shape {paid.shape}; expected {rewards.shape}")
        if not np.isfinite(paid).all():
            is_empty = not all(map(len, crowd(t).weights))
            hint = ". Everyone in some population has finished, so its crowd is empty" * is_empty
            raise InputError(f"{what} gives NaN or infinity{hint}")
        return paid

    def outcomes(self, mean_field: Rollout) -> dict[str, Floats]:
        """Return each of the game's own outcomes, (1, T)."""
        crowds = map(mean_field.crowd, range(self.horizon))
        return outcomes_by_scenario([(declared(self.game, "outcomes"), crowds)])
