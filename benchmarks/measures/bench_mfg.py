"""BenchMFG's stationary games, solved and scored by both libraries."""

import contextlib
import math
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import egta
import mfg_envs
import oracles
from benchmarks.measures.solving import timed


class _Adapted(mfg_envs.Game):
    """One of its games. Its functions take one state, action and noise, and are vectorised here."""

    def __init__(self, spec: Any) -> None:
        import jax

        env = spec.environment
        super().__init__(
            horizon=math.inf,
            discount=env.gamma,
            initial=np.asarray(env.stationary_mean_field),
            n_actions=env.N_actions,
        )
        self._chances = np.asarray(env.noise_prob)
        pairs = np.indices((env.N_states, env.N_actions)).reshape(2, -1)

        def targets(mu: Any, state: Any, action: Any) -> Any:
            noises = np.arange(env.N_noises)
            return jax.vmap(lambda noise: spec.transition(mu, state, action, noise, env))(noises)

        self._rewards = jax.jit(lambda mu: jax.vmap(lambda *at: spec.reward(mu, *at, env))(*pairs))
        self._targets = jax.jit(lambda mu: jax.vmap(partial(targets, mu))(*pairs).ravel())
        self._fixed = None
        with contextlib.suppress(TypeError, ValueError, AssertionError, AttributeError):
            self._fixed = self._matrix(None)  # which works if the move ignores the mean field

    def _matrix(self, states: Any) -> Any:
        targets = np.asarray(self._targets(states))
        rows = np.arange(len(targets)) // len(self._chances)
        shape = self.n_states * self.n_actions, self.n_states
        chances = np.resize(self._chances, len(targets))
        if math.prod(shape) < 4096:
            return np.bincount(rows * shape[1] + targets, chances, math.prod(shape)).reshape(shape)
        return sparse.csr_array((chances, (rows, targets)), shape)

    def reward(self, t: int, crowd: Any, population: int) -> Any:
        return np.asarray(self._rewards(crowd[0].sum(axis=1))).reshape(self.n_states, -1)

    def transition(self, t: int, crowd: Any, population: int) -> Any:
        return self._matrix(crowd[0].sum(axis=1)) if self._fixed is None else self._fixed


def _load(game: str) -> tuple[Any, _Adapted]:
    """BenchMFG's description of a game, and the same game for us. From here on JAX uses float64."""
    import jax
    from benchmfg import load_config, make_environment
    from benchmfg.utility.create_solver import get_env_spec

    jax.config.update("jax_enable_x64", True)
    config = load_config([f"environment={game}"])
    env, _ = make_environment(config)
    spec = get_env_spec(env, config.environment.name)
    return spec, _Adapted(spec)


def agreement(game: str, steps: int) -> dict[str, Any]:
    """How far the libraries' regrets of a random policy differ, relative to any regret above 1.

    BenchMFG takes this many forward `steps` and backups. Where the population chatters, its regret
    depends on the step at which it stops, so we take the mean and the range of 20 successive ones.
    """
    from benchmfg.envs import mfg_model_class_jit as peer

    spec, adapted = _load(game)
    spec.environment.horizon = steps
    policy = np.random.default_rng(0).dirichlet(np.ones(adapted.n_actions), adapted.n_states)
    regret = egta.evaluate(adapted, policy[None]).regret
    forward = partial(peer.mean_field_by_transition_kernel_multi_jax, policy, spec)
    states, regrets = forward(steps, adapted.initial[0]), []
    for _ in range(20):
        regrets.append(float(peer.exploitability_jax(policy, spec, states)))
        states = forward(1, states)
    scale = max(np.mean(regrets), 1)
    return {"difference": abs(regret - np.mean(regrets)) / scale, "range": np.ptp(regrets) / scale}


def ours(game: str, iterations: int) -> dict[str, Any]:
    """Our regret, and our CPU seconds with compilation."""
    _, adapted = _load(game)
    result, seconds = timed(partial(egta.solve, adapted, iterations=iterations, tolerance=1e-9))
    return {"regret": result.history[-1]["regret"], "seconds": seconds}


def theirs(game: str, overrides: list[str]) -> dict[str, Any]:
    """Its own last regret, its CPU seconds with compilation, and our regret of its policy."""
    from benchmfg import make_solver

    solver = make_solver([f"environment={game}", "device=cpu", *overrides])
    (policy, _, regrets), seconds = timed(solver.eval)
    policy = np.array(policy, dtype=float)
    policy /= policy.sum(axis=-1, keepdims=True)
    from_start = egta.evaluate(_load(game)[1], policy[None]).regret
    return {"regret": float(regrets[-1]), "seconds": seconds, "regret_from_start": from_start}


def best_responses(game: str, learner: str, seed: int, steps: int) -> dict[str, Any]:
    """Each library's learner against the uniform policy's mean field, with its defaults.

    Theirs sees only its state, so ours is also run with that observation and no reward shaping.
    A loss is the exact value that a response leaves, as a share of the possible gain.
    """
    from benchmfg import rl

    spec, adapted = _load(game)
    uniform = egta.evaluate(adapted, adapted.uniform_policy())
    shares, crowd = uniform.mean_field.states[0, 0], uniform.mean_field.occupancy[:, 0]
    rewards = adapted.reward(0, crowd, 0)
    moves = sparse.csr_array(adapted.transition(0, crowd, 0)).toarray().reshape(*rewards.shape, -1)

    def loss(policy: Any) -> float:
        chain = spec.environment.gamma * np.einsum("xa,xay->xy", policy, moves)
        values = np.linalg.solve(np.eye(len(chain)) - chain, (policy * rewards).sum(axis=1))
        return max(1 - (shares @ values - uniform.values[0]) / uniform.regret, 0.0)

    peer = {"ppo": rl.PPOBestResponse, "dqn": rl.DQNBestResponse}[learner]
    solver = peer(spec.environment, total_timesteps=steps, seed=seed)
    policy, seconds = timed(partial(solver.solve, shares))
    found = {"BenchMFG's": [loss(policy), seconds]}
    ours = {
        "ours": {"steps": steps},
        "ours, with ten times the steps": {"steps": 10 * steps},
        "that, unaided": {"steps": 10 * steps, "observation": "one-hot", "centre_rewards": False},
    }
    for name, options in ours.items():
        oracle = oracles.make_oracle(learner, **options)
        reply, seconds = timed(partial(oracle.best_response, adapted, uniform.mean_field, 0, seed))
        found[name] = [loss(reply.policy[0]), seconds]
    return {"responses": found}
