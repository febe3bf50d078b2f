"""Telling from a history that the learner has stalled, or has never learned."""

from egta.history import Row, is_estimate

_ROWS = 3
_LOW_CAPTURE = 0.25
_PROGRESS = 0.75  # regret that falls to this share of itself within those rows has not stalled
_TRUSTED_JUDGE = 100_000  # steps, which is what an oracle has by default


def stall_advice(history: list[Row]) -> str | None:
    """What to tell the user if the last rows of a particle game's run show a stall."""
    rows = history[-_ROWS:]
    captures = [capture for row in rows if (capture := row.get("capture")) is not None]
    if len(captures) < _ROWS or not is_estimate(rows[-1]):
        return None
    capture = sum(captures) / _ROWS
    regret = rows[-1]["regret"]
    if capture >= _LOW_CAPTURE or regret <= _PROGRESS * rows[0]["regret"]:
        return None
    return (
        f"The learner has stalled. A separate check by dynamic programming, the planner, finds a "
        f"gain of {regret:.3g}. The last {_ROWS} best responses achieved {max(capture, 0):.0%} of "
        "what it did. If you need less regret, try the oracle planner, or raise oracle.steps."
    )


def no_gain_advice(row: Row) -> str | None:
    """What to tell the user if, in this row of an `EnvGame`'s run, a low regret shows little."""
    flags = row.get("ever_gained", [])
    populations = [str(i) for i, has_gained in enumerate(flags) if not has_gained]
    if not populations:
        return weak_judge_advice(row)
    where = f" in population {', '.join(populations)}" * (len(flags) > 1)
    return (
        f"No learner has ever gained over the population's policy{where}, so a low regret is no "
        "sign of an equilibrium: the learners may be undertrained. Raise oracle.steps, or "
        "simulator.players if the gains may be lost in noise."
    )


def weak_judge_advice(row: Row) -> str | None:
    """What to tell the user if a judge with few steps has found no significant gain."""
    steps = row.get("judge_steps", _TRUSTED_JUDGE)
    if steps >= _TRUSTED_JUDGE or row["regret_low"] > 0:
        return None
    return (
        f"The judge found no significant gain, but it trained for only {steps:,} steps, so the "
        "true regret may be far higher. For a stronger judge, call egta.evaluate on the policy "
        "with the default simulator, or with more players."
    )
