"""What particle games and `EnvGame`s share: a solution is mixtures, and its regret is estimated.

The estimate is what a few deviations gain: the oracle's reply, the best strategy in the set, and a
judge's best response. The same reply then joins the set in the next iteration.
"""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from egta.empirical.base import all_from_arrays, to_arrays
from egta.empirical.simulated import SimulatedEmpiricalGame
from egta.history import Row, State, derive_seed, meets
from egta.kinds.base import Arrays, Candidate, Kind, Mixtures, Profile, ReadMixtures, Sizes, changed
from egta.kinds.samples import Sample, particle_sample
from egta.regret import Deviations, Estimate, Score
from mfg_envs.core.crowd import Rollout
from mfg_envs.core.layout import Layout
from mfg_envs.core.policy import UNIFORM, Mixture, Strategy, pure
from mfg_envs.core.scenarios import ParticleMeanField, ScenarioRollouts, each_scenario
from mfg_envs.declared import distinct
from mfg_envs.env_games.players import CheckedEnvGame
from mfg_envs.particles.checked import CheckedParticleGame
from mfg_envs.validation import Floats, InputError
from oracles.base import Reply, Request, entries_under
from oracles.policies import SimulatedGame, as_strategy

Checked = TypeVar("Checked", bound=CheckedParticleGame | CheckedEnvGame)
_NEGLIGIBLE = 1e-4  # the weight of a strategy that a new run does not take over
# The sample that shows a changed game has one of so many players of the mean field, within limits.
_SCORED_RATIO = 16
_SCORED_PLAYERS = (8, 64)
_STANDARD_ERRORS = 5
_EXPORTED_PLAYERS = 1000
_EXPORTED_QUANTILES = (0.01, *np.arange(5, 100, 5) / 100, 0.99)


@dataclass(frozen=True, eq=False)
class MixtureProfile(Profile[Checked]):
    """The policy is each population's `Mixture`, and the mean field a `Rollout` of some players.

    In a run folder, the mixtures are in the strategies' files and the history's weights.

    Attributes:
        returns: (2, N, n), what a few players earn on fixed seeds, under the solution and under the
            uniform policy. They show later whether the game has changed.
        spaces: arrays that describe the game's spaces.
    """

    returns: Floats | None = None
    spaces: Arrays = field(default_factory=dict)

    @classmethod
    def of(cls, game: Checked, policy: list[Mixture], mean_field: Any, **more: Any) -> Self:
        players = int(np.clip(mean_field.rewards.shape[-1] // _SCORED_RATIO, *_SCORED_PLAYERS))
        returns = cls._returns(game, policy, players)
        return super().of(game, policy, mean_field, returns=returns, **more)

    @staticmethod
    @abstractmethod
    def _play(game: Any, policy: list[Mixture], players: int, seed: int) -> Rollout:
        """Let `players` of each population play `policy`. They are the mean field."""

    def rollout(self, game: Checked, players: int, seed: int) -> Rollout:
        return self._play(game, self.policy, players, seed)

    @classmethod
    def _returns(cls, game: Checked, policy: list[Mixture], players: int) -> Floats:
        policies = policy, [pure(UNIFORM)] * len(policy)
        rewards = np.array([cls._play(game, each, players, 0).rewards for each in policies])
        return game.discounts[:-1] @ rewards

    @abstractmethod
    def _require_shapes(self, game: Checked) -> None:
        """Refuse a game whose kind, spaces or horizon do not fit the solution."""

    @staticmethod
    def _read_mean_field(arrays: Arrays) -> ParticleMeanField:
        if "shocks" in arrays:
            played = ScenarioRollouts(*(arrays[entry.name] for entry in fields(ScenarioRollouts)))
            if {len(array) for array in vars(played).values()} != {len(played)}:
                raise ValueError
            return played
        optional = {name: arrays.get(name) for name in ("playing", "sizes")}
        return Rollout(arrays["states"], arrays["actions"], arrays["rewards"], **optional)

    @staticmethod
    def _in_game(mixtures: list[Mixture], spaces: Arrays) -> list[Mixture]:
        """Return the same mixtures. Their strategies can `predict`, if `spaces` say enough."""
        return mixtures

    def arrays(self) -> Arrays:
        spaces = {f"spaces/{name}": array for name, array in self.spaces.items()}
        optional = {**vars(self.mean_field), "returns": self.returns}
        return {name: array for name, array in optional.items() if array is not None} | spaces

    @classmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        played = cls._read_mean_field(arrays)
        first = each_scenario(played)[0]
        populations, horizon, players = first.rewards.shape
        if first.states.shape[:-1] != (populations, horizon + 1, players):
            raise ValueError
        policy = [Mixture(*parts) for parts in read_mixtures([UNIFORM] * populations)]
        spaces = entries_under("spaces/", arrays)
        policy = cls._in_game(policy, spaces) if spaces else policy
        return cls(policy, played, Layout.from_arrays(arrays), arrays.get("returns"), spaces)

    def _require_fit(self, game: Checked) -> None:
        self._require_shapes(game)
        for i, mixture in enumerate(self.policy):
            for strategy in mixture.strategies:
                strategy.require_fit(game.spaces_of(i))

    def require_same_game(self, game: Checked, history: list[Row]) -> None:
        try:
            self._require_fit(game)
        except InputError as error:
            raise changed(str(error)) from None
        if self.returns is None:
            return
        was = self.returns
        now = self._returns(game, self.policy, was.shape[-1])
        is_single = np.array_equal(was, was.astype(np.float32))  # a game may compute in float32
        rounding = 1e-5 * np.ptp(was) + (1e-5 if is_single else 1e-11) * np.abs(was).max()
        # Networks round differently on another CPU, so the solution's players may act otherwise.
        noise = _STANDARD_ERRORS * was[0].std(axis=-1) / np.sqrt(was.shape[-1])
        if (np.abs((now - was)[0].mean(axis=-1)) > noise + rounding).any():
            raise changed(f"the solution earned {was[0].mean():.6g}, and now {now[0].mean():.6g}")
        if (np.abs(now - was)[1] > rounding).any():
            raise changed("the uniform policy earns other returns on the same seeds")

    def matches(self, stored: Self) -> bool:
        """Players who act exactly as before must earn the same, however noisy the estimate is."""
        now, was = self.mean_field, stored.mean_field
        if np.array_equal(now.actions, was.actions):
            rounding = 1e-3 * np.ptp(was.rewards) + 1e-5 * np.abs(was.rewards).max()
            if np.abs(now.rewards - was.rewards).max() > rounding:
                raise changed("the solution's players act as they did, and earn other rewards")
        return False

    def as_start(self, game: Checked, strategies: object, shares: object) -> Mixtures:
        self._require_fit(game)
        mixtures = []
        for mixture in self.policy:
            kept = np.flatnonzero(mixture.weights > _NEGLIGIBLE)
            mixtures.append(([mixture.strategies[k] for k in kept], mixture.weights[kept]))
        return mixtures

    def samples(self) -> list[Sample]:
        choices = self.spaces.get("choices")
        populations = range(len(self.policy))
        return [particle_sample(self.layout, self.mean_field, choices, i) for i in populations]

    def tables(self) -> dict[str, Iterator[dict[str, Any]]]:
        names = self.layout.population_names or range(len(self.policy))
        return {"distribution": self._quantile_rows(names), "policy": self._player_rows(names)}

    def _quantile_rows(self, populations: Sequence[str | int]) -> Iterator[dict[str, Any]]:
        states = self.mean_field.states
        coordinates = _column_names(self.layout.state_names, "state", states.shape[-1])
        playing = self.mean_field.is_playing()
        for i, t in np.argwhere(playing.any(axis=2)).tolist():
            quantiles = np.quantile(states[i, t, playing[i, t]], _EXPORTED_QUANTILES, axis=0)
            for (axis, k), value in np.ndenumerate(quantiles.T):
                place = {"population": populations[i], "t": t, "coordinate": coordinates[axis]}
                yield place | {"quantile": float(_EXPORTED_QUANTILES[k]), "value": float(value)}

    def _player_rows(self, populations: Sequence[str | int]) -> Iterator[dict[str, Any]]:
        played = self.mean_field.thinned(_EXPORTED_PLAYERS)
        actions = played.actions.reshape(*played.rewards.shape, -1)
        choices = self.layout.action_names
        largest = max(actions.shape[-1], actions.max())
        names_choices = played.sizes is None and len(choices) > largest
        columns = ["scenario", "population", "t", "player", "reward"]
        for name in (
            *_column_names(self.layout.state_names, "state", played.states.shape[-1]),
            *_column_names(self.layout.action_names, "action", actions.shape[-1]),
        ):
            is_taken = name in columns or (names_choices and name == "action_name")
            columns.append(f"{name} ({len(columns)})" if is_taken else name)
        columns = distinct(columns)
        for i, t, player in np.argwhere(played.is_playing()[:, :-1]).tolist():
            coordinates = [*played.states[i, t, player].tolist(), *actions[i, t, player].tolist()]
            cells = [populations[i], t, player, played.rewards.item(i, t, player), *coordinates]
            row = dict(zip(columns[1:], cells, strict=True))
            yield (row | {"action_name": choices[int(coordinates[-1])]}) if names_choices else row


def _column_names(names: tuple[str, ...], what: str, count: int) -> list[str]:
    if len(names) == count:
        return list(names)
    return [what] if count == 1 else [f"{what}_{k}" for k in range(count)]


MixturesIn = Callable[[SimulatedGame], list[Mixture]]  # checks a user's policies in a frozen game


def required_sizes(sizes: Sizes) -> dict[str, int]:
    """Refuse the simulator "exact", which has no sample sizes."""
    if sizes is None:
        raise InputError(
            "a particle game or an EnvGame has no exact payoffs: use the simulator sampled"
        )
    return sizes


class SimulatedKind(Kind):
    """The last row of a run gets a thorough search for deviations, and a larger sample."""

    empirical: SimulatedEmpiricalGame

    has_exact_regret = False
    default_oracle = "ppo"
    default_simulator = "sampled"
    inertia = 0.0  # any more would keep poor strategies in the result
    useful_weight = 0.0  # so the budget stays as it is
    adaptive_iterations = 15
    unused = ("oracle.observation", "oracle.follow_crowd")

    _plans: Sequence[Any] = ()  # the judge's last best responses, which only scoring uses
    _is_thorough = False  # whether they come from a thorough search

    @staticmethod
    @abstractmethod
    def evaluate(empirical: Any, mixtures_in: MixturesIn, seed: int) -> Score:
        """Score a user's policies as thoroughly as the last row of a run."""

    @abstractmethod
    def _judge(self, candidate: Candidate) -> Sequence[Any]:
        """Return a best response for each population, or none. It may refine the last `_plans`."""

    @abstractmethod
    def _estimate(self, candidate: Candidate) -> Estimate:
        """Return what the `_deviations` gain."""

    def uniform(self) -> list[Strategy]:
        return [UNIFORM] * self.empirical.game.n_populations

    @staticmethod
    def strategies_of(frozen: Any, request: Request, reply: Reply) -> list[Strategy]:
        population = request.population
        response = as_strategy(reply.policy, frozen, population, reply.deterministic)
        further = reply.strategies if request.wants_self_play else ()
        return [response, *(as_strategy(policy, frozen, population) for policy in further)]

    def score(self, candidate: Candidate) -> Estimate:
        row, limits = candidate.record.row, candidate.record.limits
        if limits is None or self.planner is False:
            return self._estimate(candidate)
        self._is_thorough = False
        self._plans = self._judge(candidate)
        if row["iteration"] < limits.iterations:
            scored = self._estimate(candidate)
            if not meets(row | scored.row, limits.tolerance):
                return scored
        return self._thorough_estimate(candidate)

    def judged(self, candidate: Candidate) -> Estimate | None:
        is_needless = self._is_thorough or self.planner is False
        return None if is_needless else self._thorough_estimate(candidate)

    def _thorough_estimate(self, candidate: Candidate) -> Estimate:
        self._is_thorough = candidate.record.row["judged"] = True
        self._plans = self._judge(candidate)
        return self._estimate(candidate)

    def _seed(self, iteration: int, stream: int) -> int:
        return derive_seed(self.seed, iteration, stream)

    def _best_in_set(self, mixture: Floats) -> list[int]:
        """Return the index of each population's best active strategy."""
        utilities = self.empirical.simplices.split(self.empirical.payoffs(mixture)[1])
        return [int(part.argmax()) for part in utilities]

    def _deviations(self, mixture: Floats, replies: Deviations) -> Deviations:
        return [
            [replies[i][0], self.empirical.active(i)[best], *self._plans[i :: len(replies)]]
            for i, best in enumerate(self._best_in_set(mixture))
        ]

    def _mixtures(self, mixture: Floats) -> list[Mixture]:
        return self.policy(self.empirical.shares(mixture))

    def policy(self, shares: Sequence[ArrayLike], mean_field: object = None) -> list[Mixture]:
        pairs = zip(self.empirical.strategies, map(np.array, shares), strict=True)
        return [Mixture(strategies[: len(weights)], weights) for strategies, weights in pairs]

    def state_dict(self) -> State:
        state = {"thorough": np.array(self._is_thorough)}
        for i, plan in enumerate(self._plans):
            state |= to_arrays(f"plan{i}", plan)
        return state

    def load_state_dict(self, state: State) -> None:
        self._plans = all_from_arrays("plan", state)
        self._is_thorough = bool(state["thorough"])
        self.take_findings(state)
