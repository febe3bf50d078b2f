"""The runs of a race between deep methods: a run folder's, and OpenSpiel's MF-PPO example."""

import contextlib
import io
import tempfile
from time import process_time
from typing import Any
from unittest import mock

import egta
from benchmarks import games
from benchmarks.measures.solving import Options, summary


def train(game: str, game_options: Options = None, **settings: Any) -> dict[str, Any]:
    """A run of `egta.train`. Its CPU time leaves out the report, which follows the last row."""
    made = games.make(game, game_options)
    times = [process_time()]
    with tempfile.TemporaryDirectory() as folder:
        result = egta.train(
            folder, game=made, callback=lambda _: times.append(process_time()), **settings
        )
        return summary(result, times[-1] - times[0])


def openspiel_mf_ppo(iterations: int, seed: int) -> dict[str, Any]:
    """The example script as it ships, on its default game. Its scoring is not timed."""
    from open_spiel.python.mfg.examples import mfg_proximal_policy_optimization_pytorch as example

    curve: dict[str, list[float]] = {"regret": [], "env_steps": [], "seconds": []}
    score = example.calculate_explotability
    rollout = example.rollout
    steps = 0
    began = process_time()

    def counted_rollout(*arguments: Any) -> Any:
        nonlocal steps
        history = rollout(*arguments)
        steps += len(history["rewards"])
        return history

    def recorded_score(*arguments: Any) -> Any:
        nonlocal began
        paused = process_time()
        figures = score(*arguments)
        curve["regret"].append(float(figures["nash_conv_ppo"]))
        curve["env_steps"].append(steps)
        curve["seconds"].append(paused - began)
        began += process_time() - paused
        return figures

    example.FLAGS(["example", f"--update_iterations={iterations}", f"--seed={seed}"])
    with (
        tempfile.TemporaryDirectory() as folder,
        contextlib.chdir(folder),  # where it writes its logs
        contextlib.redirect_stdout(io.StringIO()),
        mock.patch.object(example, "rollout", counted_rollout),
        mock.patch.object(example, "calculate_explotability", recorded_score),
    ):
        example.main([])
    return {key: values[-1] for key, values in curve.items()} | {"curve": curve}
