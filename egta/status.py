"""How a run ended, as its history shows: converged, improving or stalled, and what to do next."""

from egta.history import Row, Status, is_estimate, largest_regret, meets

_LEAST_ROWS = 3
_PROGRESS = 0.9  # the last third of a run must bring the least regret down to this share
_MUCH_BETTER = 0.5
_LOW_CAPTURE = 0.25
_TRUSTED_JUDGE = 100_000  # steps, which is what an oracle has by default


def status_of(history: list[Row], tolerance: float | None) -> Status:
    """Return the status of a run after the last row of its `history`."""
    if "status" in history[-1]:
        return history[-1]["status"]
    if _has_converged(history, history[-1], tolerance):
        return "converged"
    regrets = list(map(largest_regret, history))
    recent = len(_recent_rows(history))
    has_stalled = len(regrets) > recent and (
        min(regrets[-recent:]) >= _PROGRESS * min(regrets[:-recent])
    )
    return "stalled" if has_stalled else "improving"


def _recent_rows(history: list[Row]) -> list[Row]:
    return history[-max(_LEAST_ROWS, (len(history) - 1) // 3) :]


def _has_converged(history: list[Row], row: Row, tolerance: float | None) -> bool:
    """Without a tolerance, an exact regret must be down to rounding error."""
    if tolerance is not None or is_estimate(row):
        return meets(row, tolerance)
    values = sum(map(abs, row.get("values", ())))
    # A large constant in the rewards raises the values, so the first regret must agree.
    by_both = min(1e-9 * values, 1e-6 * largest_regret(history[0]))
    return largest_regret(row) <= max(by_both, 1e-13 * max(values, 1))


def advice_on(history: list[Row], tolerance: float | None) -> str | None:
    """What to tell the user if a run has stalled, or if its regret is misleadingly low."""
    status = status_of(history, tolerance)
    last = history[-1]
    if "status" in last:  # the direct solver gives its own advice
        return None
    if status != "converged" and _has_converged(history, last | {"transient_regret": 0}, tolerance):
        return (
            f"Regret is {last['regret']:.3g}, but the run has not converged: a player gains "
            f"{last['transient_regret']:.3g} in states that the initial distribution reaches and "
            "the invariant distribution leaves empty. Run more iterations."
        )
    if status != "stalled":
        return None
    advice = f"The run has stalled at a regret of {last['regret']:.3g}. {_cause(history)}"
    best = min(history, key=largest_regret)
    # Only the last row's estimate is thorough, so earlier ones may be too low.
    if not is_estimate(last) and largest_regret(best) < _MUCH_BETTER * largest_regret(last):
        advice += (
            f" Iteration {best['iteration']} was better, with a regret of {best['regret']:.3g}: "
            f"to get it, solve with iterations={best['iteration']}."
        )
    return advice


def _cause(history: list[Row]) -> str:
    """Name the part of the loop that holds a stalled run back, and the remedy."""
    last = history[-1]
    rows = _recent_rows(history)
    if _has_converged(history, last, None):
        return "That is rounding error, so the tolerance cannot be met. Raise it."
    if is_estimate(last) and last["regret_low"] <= 0:
        return "That is within sampling noise. To go further, raise simulator.players."
    captures = [capture for row in rows if (capture := row.get("capture")) is not None]
    if captures and (mean_capture := sum(captures) / len(captures)) < _LOW_CAPTURE:
        stronger = "planner" if is_estimate(last) else "exact"
        return (
            f"The learner has stalled: its last {len(captures)} best responses achieved "
            f"{max(mean_capture, 0):.0%} of the possible gain. If you need less regret, "
            f"try the oracle {stronger}, or raise oracle.steps."
        )
    if "empirical_regret" not in last:
        return "This baseline need not converge. Try the method egta, or smaller steps."
    if sum(row["empirical_regret"] - row["regret"] / 2 for row in rows) > 0:
        return (
            "The meta-solver is not solving the empirical game, whose regret is "
            f"{last['empirical_regret']:.3g}. Raise solver.steps, or try another solver: "
            "surrogate-rd, or with exact payoffs newton."
        )
    remedy = "raise oracle.steps" if is_estimate(last) else "try the solver newton"
    return f"The set still lacks good strategies. Run more iterations, or {remedy}."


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
