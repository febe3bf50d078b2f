"""The true regret of PPO, SAC and TD3 in particle games. About an hour on two cores."""

from statistics import median
from time import process_time
from typing import Any

from harness import finish, long_options, run_all, table, verdict

import numpy as np
from planner import GAMES, JUDGES

import egta
import oracles
from mfg_envs.particles.network import Mixture
from mfg_envs.particles.rules import ParticleRules
from mfg_envs.particles.simulation import play

# The first three are those of SB3's own exploration at 200,000 steps, on the first seed.
PPO_TARGETS = {
    "linear-quadratic, dim 2": 0.0094,
    "linear-quadratic, dim 10": 0.16,
    "beach bar, 1-D": 0.13,
    "execution": 0.01,
    "systemic risk": 0.003,
    "savings": 0.05,
    "crowd motion": 1.5,
}
OFF_POLICY_GAMES = ("execution", "systemic risk", "savings")
OFF_POLICY_ITERATIONS = 8
ORACLES: dict[str, tuple[str, dict[str, Any], int]] = {
    "ppo": ("ppo", {}, 20),
    "plain": ("ppo", {"steps": 200_000, "policy_kwargs": {"log_std_init": -1.0}}, 20),
    "sac": ("sac", {}, OFF_POLICY_ITERATIONS),
    "td3": ("td3", {}, OFF_POLICY_ITERATIONS),
}


def unscored(title: str, oracle: str, seed: int) -> dict[str, float]:
    """The true regret at the start and the end of a run without the planner, and its CPU time."""
    make, true_regret, _ = GAMES[title]
    name, options, iterations = ORACLES[oracle]
    game = make()
    made = oracles.make_oracle(name, **options)
    simulator = egta.make_simulator("sampled", planner=False)
    began = process_time()
    result = egta.solve(game, oracle=made, iterations=iterations, seed=seed, simulator=simulator)
    found = {"seconds": process_time() - began}
    for key, row in (("start", result.history[0]), ("end", result.history[-1])):
        weights = np.array(row["weights"][0])
        mixture = Mixture(result.policy[0].strategies[: len(weights)], weights)
        found[key] = true_regret(game, play(ParticleRules(game), [mixture], JUDGES, (seed, 1)))
    return found


def ppo_table() -> None:
    rows = []
    for title, target in PPO_TARGETS.items():
        own = [runs[title, "ppo", seed] for seed in options.seeds]
        ends = [run["end"] for run in own]
        seconds = median(run["seconds"] for run in own)
        rows.append([title, median(ends), min(ends), max(ends), seconds])
        rows[-1].append(f"{target}: {verdict(median(ends) <= target)}")
        if "plain" in options.parts:
            plain = runs[title, "plain", options.seeds[0]]
            ratio = seconds / plain["seconds"]
            rows[-1] += [plain["end"], f"{ratio:.2f}: {verdict(ratio <= 1)}"]
    columns = ["game", "true regret", "least", "most", "CPU seconds", "target"]
    table("PPO", columns + ["plain PPO", "ratio of seconds"] * ("plain" in options.parts), rows)


def off_policy_table(oracle: str) -> None:
    rows = []
    for title in OFF_POLICY_GAMES:
        own = [runs[title, oracle, seed] for seed in options.seeds]
        shares = [run["end"] / run["start"] for run in own]
        rows.append([title, " ".join(f"{s:.2%}" for s in shares), verdict(max(shares) <= 0.02)])
    heading = f"{oracle}: the share of the regret left after {OFF_POLICY_ITERATIONS} iterations"
    table(heading, ["game", "each seed", "2%"], rows)


if __name__ == "__main__":
    options = long_options(__doc__, *ORACLES)
    jobs = [
        (unscored, title, oracle, seed)
        for oracle in options.parts
        for title in (OFF_POLICY_GAMES if oracle in ("sac", "td3") else PPO_TARGETS)
        for seed in options.seeds[: 1 if oracle == "plain" else None]
    ]
    runs = run_all(jobs, options)
    if "ppo" in options.parts:
        ppo_table()
    for oracle in sorted({"sac", "td3"} & set(options.parts)):
        off_policy_table(oracle)
    finish()
