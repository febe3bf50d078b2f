"""BenchMFG's stationary games: the same regret, and a race against its algorithms.

About 40 minutes. It needs the extra `bench`.
"""

import contextlib
import io
import math
from functools import partial
from itertools import product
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
# Its swarm scores 200 policies in each iteration, where the others score one.
TOO_SLOW = {("mf_garnet", "pso")}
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


def loaded(name: str) -> tuple[Any, Adapted]:
    """Its description of a game, and the same game for us."""
    config = load_config([f"environment={name}"])
    env, _ = make_environment(config)
    spec = get_env_spec(env, config.environment.name)
    return spec, Adapted(spec)


def agreement(name: str) -> dict[str, Any]:
    """How far both libraries' regrets of a random policy differ, in float64.

    Where the population chatters, its figure depends on the step at which it stops. So it is taken
    at 20 successive steps, and their range is given too.
    """
    with jax.enable_x64():
        try:
            spec, game = loaded(name)
        except Exception as error:
            return {"error": str(error).splitlines()[0]}
        spec.environment.horizon = MANY_STEPS
        policy = np.random.default_rng(0).dirichlet(np.ones(game.n_actions), game.n_states)
        regret = egta.evaluate(game, policy[None]).regret
        forward = partial(peer.mean_field_by_transition_kernel_multi_jax, policy, spec)
        states = forward(MANY_STEPS, game.initial[0])
        figures = []
        for _ in range(20):
            figures.append(float(peer.exploitability_jax(policy, spec, states)))
            states = forward(1, states)
    scale = max(np.mean(figures), 1)
    return {"gap": abs(regret - np.mean(figures)) / scale, "range": np.ptp(figures) / scale}


def ours(name: str) -> dict[str, float]:
    """Our regret, our CPU seconds with compilation, and its exploitability of our solution."""
    with jax.enable_x64():
        spec, game = loaded(name)
        began = process_time()
        result = egta.solve(game, iterations=50, tolerance=1e-9)
        seconds = process_time() - began
        states = result.mean_field.states[0, 0]
        by_peer = float(peer.exploitability_jax(result.policy[0, 0], spec, states))
    return {"regret": result.regret, "seconds": seconds, "by_peer": by_peer}


def theirs(name: str, algorithm: str) -> dict[str, Any]:
    """Its own last figure of exploitability, its CPU seconds with compilation, and its policy."""
    solver = make_solver([f"environment={name}", "device=cpu", *ALGORITHMS[algorithm]])
    began = process_time()
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        policy, _, exploitabilities = solver.eval()
    regret = float(np.nan_to_num(exploitabilities[-1], nan=np.inf))
    return {"regret": regret, "seconds": process_time() - began, "policy": policy.tolist()}


def regret_from_start(name: str, policy: Any) -> float:
    """That of its `policy`, if the population begins at the game's initial distribution."""
    with jax.enable_x64():
        return egta.evaluate(loaded(name)[1], np.array(policy)[None]).regret


def agreement_table() -> None:
    rows = []
    for name in names:
        gap, spread = checks[(name,)]["gap"], checks[(name,)]["range"]
        rows.append([name, gap, spread, verdict(gap < 1e-6 + spread)])
    table("The regret of a random policy", ["game", "difference", "range of its figures", ""], rows)


def race_table() -> None:
    """Its best algorithm has the least regret. Among several under 1e-6, it is the quickest."""
    rows = []
    for name in names:
        runs = {key: run for (game, key), run in peers.items() if game == name}
        bar = max(min(run["regret"] for run in runs.values()), 1e-6)
        best = min((run["seconds"], key) for key, run in runs.items() if run["regret"] <= bar)[1]
        found, run = own[(name,)], runs[best]
        is_level = "yes" if found["regret"] <= bar else "no"
        rows.append([name, *found.values(), best, run["regret"], run["seconds"]])
        rows[-1] += [regret_from_start(name, run["policy"]), is_level]
    columns = ["game", "our regret", "seconds", "by its measure", "its best", "its regret"]
    table("The race", [*columns, "seconds", "by our measure", "we are level or ahead"], rows)
    losses = sum(row[-1] == "no" for row in rows)
    print(f"\nBehind on {losses} of {len(names)}: {verdict(losses <= 1)}")


if __name__ == "__main__":
    options = long_options(__doc__, *GAMES)
    checks = run_all([(agreement, name) for name in options.parts], options)
    names = [name for name in options.parts if "error" not in checks[(name,)]]
    agreement_table()
    own = run_all([(ours, name) for name in names], options)
    pairs = [pair for pair in product(names, ALGORITHMS) if pair not in TOO_SLOW]
    peers = run_all([(theirs, *pair) for pair in pairs], options)
    race_table()
    for name in sorted(set(options.parts) - set(names)):
        print(f"{name} does not load: {checks[(name,)]['error']}")
    finish()
