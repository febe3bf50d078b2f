"""One player's task in an `EnvGame`, for a batch of players."""

import copy
from functools import cached_property
from typing import Any

import numpy as np

from mfg_envs.core.spaces import Batch, take
from mfg_envs.core.task import LearningProblem
from mfg_envs.env_games.frozen import FrozenEnvGame
from mfg_envs.env_games.game import EnvGame
from mfg_envs.env_games.players import CheckedEnvGame, Episodes, Recorder
from mfg_envs.env_games.spaces import Parts
from mfg_envs.env_games.steps import Steps, Transition, as_steps, features_of
from mfg_envs.validation import Floats, InputError, Ints, whole


class EnvTask(LearningProblem[Floats]):
    """Steps `players` copies of the population's env, and pays them the game's rewards.

    Attributes:
        times: (players,), the steps that each has taken in its episode.
        features: (players, d).
        taken: If it is a list, each batch of steps is appended to it, with the env's own rewards.
    """

    taken: list[Steps] | None = None

    def __init__(self, game: EnvGame, mean_field: object, population: int, players: int) -> None:
        self.game = game
        self.checked_game = checked = CheckedEnvGame(game)
        self.horizon = checked.horizon
        self.discount = checked.discount
        self.population = whole(population, "population", 0, checked.n_populations - 1)
        self.spaces = checked.spaces_of(self.population)
        self.is_masked = self.spaces.is_masked
        self.observation_space = copy.deepcopy(self.spaces.observation_space)
        self.action_space = copy.deepcopy(self.spaces.action_space)
        self.copies = checked.new_copies(self.population, keeps_infos=True)
        self.times = np.zeros(players, dtype=int)
        self.features = np.zeros((players, checked.populations[self.population].dim))
        self._observations: Parts = {}
        self._recorder: Recorder | None = None
        self.set_mean_field(mean_field)

    def set_mean_field(self, mean_field: object) -> None:
        self.frozen = FrozenEnvGame(self.checked_game, mean_field)
        self._has_sent_crowds = False
        vars(self).pop("reward_scale", None)

    @cached_property
    def reward_scale(self) -> float:
        """What the learner's rewards are divided by."""
        return self.frozen.return_scale(self.population)

    def shaped_rewards(self, t: int, states: Floats, after: Floats, rewards: Floats) -> Floats:
        """Only scale them. Where episodes may end early, any shift would change the best policy."""
        return rewards / self.reward_scale

    @property
    def has_begun(self) -> bool:
        return bool(self._observations)

    def observe(self) -> Batch:
        return self.spaces.with_time(self._observations, self.times)

    def masks(self) -> np.ndarray:
        """Return which choices each player may take now, as booleans (players, outputs)."""
        everything = np.ones((len(self.times), self.spaces.outputs), dtype=bool)
        return self._observations["action_mask"] > 0 if self.is_masked else everything

    def _keep(self, rows: Ints, transition: Transition) -> None:
        self.features[rows] = transition.features
        for key, part in transition.observations.items():
            if key not in self._observations:
                self._observations[key] = np.zeros((len(self.times), *part.shape[1:]), part.dtype)
            self._observations[key][rows] = part

    def start(self, rows: Ints, seed: int | None, options: dict[str, Any] | None) -> Transition:
        """Begin an episode for these players. As in Gymnasium, player k gets the `seed` plus k."""
        seeds = np.full(len(rows), None) if seed is None else rows.astype(object) + seed
        transition = self.copies.reset(rows, seeds, options)
        self.times[rows] = 0
        self._keep(rows, transition)
        return transition

    def _priced(self, times: Ints, features: Floats, actions: np.ndarray, paid: Floats) -> Floats:
        """Return the game's rewards (n,) for steps at these `times`, for which the env `paid`."""
        rewards = paid.copy()
        for t in np.unique(times).tolist() if self.checked_game.reads_crowd else ():
            now = np.flatnonzero(times == t)
            step = features[now], actions[now], paid[now]
            rewards[now] = self.checked_game.reward(t, step, self.frozen.crowd, self.population)
        return rewards

    def priced_again(self, steps: Steps, times: Ints) -> Floats:
        """Return the game's rewards (n,) for stored `steps`, as if they were taken at `times`."""
        features = features_of(self.copies.local.population, steps)
        return self._priced(times, features, steps["action"], steps["reward"])

    def step(self, rows: Ints, actions: np.ndarray) -> Transition:
        """Step these players. The transition has the game's rewards, and ends at the horizon."""
        if self.checked_game.is_coupled and not self._has_sent_crowds:
            self.copies.set_crowds({t: self.frozen.crowd(t) for t in range(self.horizon)})
            self._has_sent_crowds = True
        times = self.times[rows]
        features = self.features[rows]
        transition = self.copies.step(rows, actions, times)
        if self.taken is not None:
            steps = as_steps(self.copies.local.population, times, actions, transition)
            steps["observation"] = self.spaces.vectors(take(self._observations, rows))
            steps["features"] = features[:, : steps["features"].shape[1]]
            self.taken.append(steps)
        transition.rewards = self._priced(times, features, actions, transition.rewards)
        self.times[rows] += 1
        self._keep(rows, transition)
        # The time is observed, so nothing follows the end of an episode, whatever ended it.
        transition.terminated |= transition.truncated | (times + 1 == self.horizon)
        transition.truncated[:] = False
        if self._recorder:
            self._recorder.add(rows, times, features, actions, transition.terminated)
        return transition

    def record_episodes(self) -> None:
        """Keep each player's last whole episode from now on, for `freeze_own_play`."""
        self._recorder = Recorder(Episodes.blank(self.horizon, self.features, self.spaces))

    def freeze_own_play(self) -> None:
        """Let the recorded episodes stand for this population, once every player has one."""
        if self._recorder and self._recorder.finished.playing[0].all():
            self.frozen.replace_population(self.population, copy.deepcopy(self._recorder.finished))
            self._has_sent_crowds = False

    def set_render_mode(self, mode: str | None) -> str | None:
        """Make the copies in this process render in `mode`, and return the mode that they have."""
        envs = list(map(self.copies.local.env, range(len(self.times) if mode else 1)))
        modes = envs[0].metadata.get("render_modes", [])
        if mode not in (None, *modes):
            raise InputError(f"unknown render_mode {mode!r}. Valid: {', '.join(modes) or 'none'}")
        for env in envs if mode else ():
            env.unwrapped.render_mode = mode
        return envs[0].render_mode
