"""The solution of a tabular game."""

from functools import lru_cache
from typing import Any, Self

import numpy as np

from egta.evaluation import Evaluation
from egta.profiles.base import Arrays, Profile, ReadMixtures, changed
from mfg_envs import MeanField, Rollout
from mfg_envs.engine import record_episodes
from mfg_envs.envs.layout import Layout
from mfg_envs.tabular.forward import induce
from mfg_envs.tabular.frozen import require_allowed
from mfg_envs.tabular.players import TabularPlayers, TabularSummary
from mfg_envs.tabular.rules import Rules


class TabularProfile(Profile):
    """The policy is a table (N, T, X, A), and the mean field a `MeanField`."""

    marker = "policy"

    @classmethod
    def of(cls, rules: Rules, policy: Any, mean_field: MeanField) -> Self:
        return super().of(rules, policy, MeanField(mean_field.states, mean_field.occupancy))

    def arrays(self) -> Arrays:
        return {"policy": self.policy, "mean_field": self.mean_field.states}

    @classmethod
    def from_arrays(cls, arrays: Arrays, read_mixtures: ReadMixtures) -> Self:
        policy = arrays["policy"]
        states = arrays["mean_field"]
        layout = Layout.from_arrays(arrays)
        populations, horizon, n_states, _ = policy.shape
        if states.shape != (populations, horizon + 1, n_states) or layout.walls.size != n_states:
            raise ValueError
        return cls(policy, MeanField(states, states[:, :-1, :, None] * policy), layout)

    def require_same_game(self, rules: Rules, row: dict[str, Any]) -> None:
        if getattr(rules, "policy_shape", None) != self.policy.shape:
            raise changed("its shape differs")
        require_allowed(self.policy, rules.allowed, "the game has changed: the solved policy")
        score = Evaluation(rules, induce(rules, self.policy)).score
        recorded = [row["regret"], *row.get("values", score.values)]
        slack = max(1e-6, 100 * rules.rounding) * max(1, *abs(score.values))
        if not np.allclose(recorded, [score.regret, *score.values], rtol=1e-6, atol=slack):
            raise changed(
                f"the policy's regret was {row['regret']:.6g}, and is now {score.regret:.6g}"
            )

    def rollout(self, rules: Rules, players: int, seed: int) -> Rollout:
        rng = np.random.default_rng(seed)
        start_draws = rng.random((rules.n_populations, players))
        step_draws = lru_cache(1)(lambda t: rng.random((2, rules.n_populations, players)))

        def group(i: int) -> TabularPlayers:
            strategies = [(self.policy[i], slice(None))]
            states = rules.initial_states(i, start_draws[i])
            return TabularPlayers(rules, i, strategies, states, lambda t: step_draws(t)[:, i])

        def summarise(t: int) -> TabularSummary:
            return TabularSummary(rules, t, np.array([own.counts(t) for own in groups]) / players)

        groups = list(map(group, range(rules.n_populations)))
        states, actions, rewards = record_episodes(rules.horizon, rules.discount, groups, summarise)
        return Rollout(states[..., None], actions, rewards)
