"""A record as TensorBoard events, written with TensorBoard's own classes and no torch."""

import io
import time
from collections.abc import Mapping
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hp
from tensorboard.summary.writer.record_writer import RecordWriter

from egta.history import is_estimate, meets
from egta.profiles.base import Profile
from egta.record import Record
from egta.runs.crowd_image import crowd_png
from egta.settings.config import Config, flatten
from egta.settings.options import CATALOGS

_SCALARS = (
    *("regret", "regret_low", "regret_high", "empirical_regret", "utility_queries", "env_steps"),
    *("simulator_steps", "rollouts", "surrogate_error", "surrogate_baseline_error", "capture"),
    "reference_distance",
)
# The settings that are text in every run.
_NAMES = (*CATALOGS, "method", "start")


def _encode(events: list[Event]) -> bytes:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        event.wall_time = time.time()
        writer.write(event.SerializeToString())
    return buffer.getvalue()


def header() -> bytes:
    """The file's first event. Without it, TensorBoard drops events when the step goes back."""
    return _encode([Event(file_version="brain.Event:2")])


def _scalars(step: int, values: Mapping[str, float | None]) -> Event:
    known = [Summary.Value(tag=k, simple_value=v) for k, v in values.items() if v is not None]
    return Event(step=step, summary=Summary(value=known))


def _hparam_values(config: Config, hyperparameters: dict[str, object]) -> dict[str, float | str]:
    """The run's row of HPARAMS.

    TensorBoard can neither sort nor filter a column that mixes types. Another run may have a number
    where this one has text, such as "auto", so text gets a column of its own, and true is 1.
    """
    values: dict[str, float | str] = {}
    for key, value in flatten(config | {"trained_with": hyperparameters}).items():
        if isinstance(value, int | float):
            values[key] = float(value)
        elif value is not None:
            values[key if key in _NAMES else f"{key} (text)"] = str(value)[:200]
    return values


def events_of(
    record: Record, config: Config, profile: Profile, hyperparameters: dict[str, object] | None
) -> bytes:
    """The bytes that this iteration adds to the event file."""
    row: Mapping[str, Any] = record.row
    step = row["iteration"]
    # TensorBoard sorts charts by name, so the copies under 0_overview make its first screen.
    regret_name = "regret_estimate_lower_bound" if is_estimate(record.row) else "regret"
    values = {
        f"0_overview/1_{regret_name}": row["regret"],
        "0_overview/2_capture": row.get("capture"),
    }
    values |= {f"egta/{key}": row.get(key) for key in _SCALARS}
    if len(row["regrets"]) > 1:
        for key, tag in (("regrets", "regret"), ("captures", "capture")):
            values |= {f"egta/{tag}/population_{i}": v for i, v in enumerate(row.get(key, ()))}
    values |= {f"egta/budget/population_{i}": v for i, v in enumerate(row.get("budgets", ()))}
    values |= {f"time/{phase}": seconds for phase, seconds in record.phases.items()}
    outcomes = profile.mean_outcomes()
    values |= {f"outcomes/{name}": series.mean() for name, series in outcomes.items()}
    events = [_scalars(step, values)]
    # An oracle that takes no steps is left out. A deep one, which has hyperparameters, starts at 0.
    if row["env_steps"] > 0 or (step == 0 and hyperparameters):
        by_cost = {f"0_overview/1_{regret_name}_by_env_steps": row["regret"]}
        events.append(_scalars(row["env_steps"], by_cost))
    is_last = step >= config["iterations"] or meets(record.row, config["tolerance"])
    if is_last and any(len(series) > 1 for series in outcomes.values()):
        for t, numbers in enumerate(zip(*outcomes.values(), strict=True)):
            tags = (f"outcomes_over_time_at_iteration_{step}/{name}" for name in outcomes)
            events.append(_scalars(t, dict(zip(tags, numbers, strict=True))))
    for population, curve in record.curves.items():
        for env_steps, point in curve:
            tagged = {f"population_{population}/{tag}": value for tag, value in point.items()}
            events.append(_scalars(env_steps, tagged))
    if step <= 100 or step % 10 == 0:
        png, width, height = crowd_png(profile.drawn())
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=png)
        pictures = [
            Summary.Value(tag=tag, image=image) for tag in ("0_overview/3_crowd", "egta/mean_field")
        ]
        events.append(Event(step=step, summary=Summary(value=pictures)))
    if step == 0:
        # No list of columns is written: TensorBoard would use one run's list for all runs.
        # With no trial id, it shows the run's own name.
        session = hp.hparams_pb(_hparam_values(config, hyperparameters or {}), trial_id="")
        events.append(Event(summary=session))
    return _encode(events)
