"""Telling from a history that the learner has stalled far short of the planner."""

from egta.history import Row, is_estimate

_ROWS = 3
_LOW_CAPTURE = 0.25
_PROGRESS = 0.75  # regret that falls to this share of itself within those rows has not stalled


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
