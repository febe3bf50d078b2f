"""BenchMFG's stationary games: the same regret, and a race against its algorithms.

About 20 minutes. It needs the extra `bench`.
"""

import contextlib
import io
import math
from functools import partial
from time import process_time
from typing import Any

from harness import finish, long_options, run_all, table, verdict

import jax
import numpy as np
from benchmfg import load_config, make_environment, make_solver
from benchmfg.envs import mfg_model_class_jit as peer
from benchmfg.utility.create_solver import get_env_spec
from scipy import sparse

import egta
import mfg_envs

GAMES = (
    *("contraction_game", "four_rooms_obstacles", "kinetic_congestion", "lasry_lions_chain"),
    *("mf_garnet", "multiple_equilibria", "no_interaction_game", "potential_game2d"),
    *("rock_paper_scissors", "sis_epidemic"),
)
# Every variant of its algorithms, each with its own defaults and 150 iterations.
ALGORITHMS = {
    **{
        name: ["algorithm=damped_fixed_point", f"algorithm.dampedfp.lambda_schedule={name}"]
        for name in ("pure", "damped", "fictitious_play")
    },
    **{
        name: ["algorithm=pi", f"algorithm.pi.variant={name}"]
        for name in ("policy_iteration", "smooth_policy_iteration", "boltzmann_policy_iteration")
    },
    "omd": ["algorithm=omd"],
    "pso": ["algorithm=pso"],
}
MANY_STEPS = 5000  # in place of its 50 forward steps and 99 backups


class Adapted(mfg_envs.Game):
    """One of its games. Its functions take one state, action and noise, and are vectorised here."""

    def __init__(self, spec: Any) -> None:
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


def ours(name: str) -> dict[str, Any]:
    """Both libraries' regrets of a random policy, in float64, and then our solve."""
    with jax.enable_x64():
        config = load_config([f"environment={name}"])
        try:
            env, _ = make_environment(config)
            spec = get_env_spec(env, config.environment.name)
        except Exception as error:
            return {"error": str(error).splitlines()[0]}
        env.horizon = MANY_STEPS
        game = Adapted(spec)
        policy = np.random.default_rng(0).dirichlet(np.ones(env.N_actions), env.N_states)
        try:
            score = egta.evaluate(game, policy[None])
        except egta.InputError:  # the population never settles under it
            policy = game.uniform_policy()[0, 0]
            score = egta.evaluate(game, policy[None])
        settled = peer.mean_field_by_transition_kernel_multi_jax(
            policy, spec, MANY_STEPS, game.initial[0]
        )
        theirs = float(peer.exploitability_jax(policy, spec, settled))
        found: dict[str, Any] = {"gap": abs(score.regret - theirs) / max(theirs, 1)}
        began = process_time()
        try:
            found["regret"] = egta.solve(game, iterations=50, tolerance=1e-9).regret
        except egta.InputError as error:
            found |= {"regret": math.inf, "note": str(error)}
        return found | {"seconds": process_time() - began}


def theirs(name: str, algorithm: str) -> list[float]:
    """Its own last figure of exploitability, and its CPU seconds with compilation."""
    solver = make_solver([f"environment={name}", "device=cpu", *ALGORITHMS[algorithm]])
    began = process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        exploitabilities = solver.eval()[2]
    return [float(exploitabilities[-1]), process_time() - began]


if __name__ == "__main__":
    options = long_options(__doc__, *GAMES)
    own = run_all([(ours, name) for name in options.parts], options)
    loaded = [name for name in options.parts if "error" not in own[(name,)]]
    peers = run_all(
        [(theirs, name, algorithm) for name in loaded for algorithm in ALGORITHMS], options
    )
    rows, losses = [], 0
    for name in loaded:
        found = own[(name,)]
        best = min(
            ALGORITHMS,
            key=lambda algorithm: np.nan_to_num(peers[name, algorithm], nan=np.inf).tolist(),
        )
        is_ahead = found["regret"] <= max(peers[name, best][0], 1e-6)
        losses += not is_ahead
        agreement = f"{found['gap']:.1g}: {verdict(found['gap'] < 1e-6)}"
        rows.append(
            [name, agreement, found["regret"], found["seconds"], best, *peers[name, best], is_ahead]
        )
    columns = ["game", "regrets differ by", "ours", "seconds", "its best", "its regret", "seconds"]
    table("BenchMFG", [*columns, "ahead"], rows)
    print(f"\nBehind on {losses} of {len(loaded)}: {verdict(losses <= 1)}")
    for name in sorted(set(options.parts) - set(loaded)):
        print(f"{name} does not load: {own[(name,)]['error']}")
    finish()
