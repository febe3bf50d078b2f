"""A run's TensorBoard events, written with TensorBoard's own classes and no torch."""

import io
import time
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from PIL import Image
from tensorboard.backend.event_processing.event_file_loader import LegacyEventFileLoader
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import summary_v2 as hp
from tensorboard.summary.writer.record_writer import RecordWriter

from egta.history import Record, is_estimate, meets
from egta.kinds.base import Profile
from egta.runs.storage import sync
from egta.settings.config import CATALOGS, Config, Table, flatten
from mfg_envs.core.layout import mean_field_image

_FILE = "events.out.tfevents.mfg-egta"
_SCALARS = (
    *("regret", "regret_low", "regret_high", "empirical_regret", "utility_queries", "env_steps"),
    *("simulator_steps", "rollouts", "surrogate_error", "surrogate_baseline_error", "capture"),
    *("reference_distance", "coverage", "model_states", "stored_steps"),
    *("held_out_regret", "held_out_worst"),
)
# The settings that are text in every run.
_NAMES = (*CATALOGS, "method", "start")


class EventLog:
    """Adds a new event file to `folder`. It holds nothing open between iterations.

    Write an iteration before committing it, so that a kill leaves no hole. If it is then done
    again, the points that the earlier files hold are left out. TensorBoard's own purge cannot do
    that: it drops all points past one step, and some curves count env steps.

    TensorBoard reads files in the order of their names, so they are numbered. That rules out its
    `EventFileWriter`, which names them by the clock and the host.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(exist_ok=True)
        numbers = [int(path.suffix[1:]) for path in folder.glob(f"{_FILE}.{'[0-9]' * 6}")]
        self._path = folder / f"{_FILE}.{max(numbers, default=0) + 1:06d}"
        self._last_steps: dict[str, int] = {}  # by tag, in the earlier files
        for path in sorted(folder.glob(f"{_FILE}*")):
            for event in LegacyEventFileLoader(str(path)).Load():  # which stops at any damage
                self._last_steps |= {value.tag: event.step for value in event.summary.value}

    def write(self, record: Record, config: Config, profile: Profile, trained_with: Table) -> None:
        """Append an iteration, and wait until it is on the disk."""
        events = _events_of(record, config, profile, trained_with)
        events = [event for event in events if self._is_new(event)]
        if not self._path.exists():
            # Without a version, TensorBoard drops events whenever the step goes back.
            events.insert(0, Event(file_version="brain.Event:2"))
        with self._path.open("ab") as file:
            writer = RecordWriter(file)
            for event in events:
                event.wall_time = time.time()
                writer.write(event.SerializeToString())
            sync(file)

    def _is_new(self, event: Event) -> bool:
        return any(event.step > self._last_steps.get(v.tag, -1) for v in event.summary.value)


def _scalars(step: int, values: Mapping[str, float | None]) -> Event:
    known = [Summary.Value(tag=k, simple_value=v) for k, v in values.items() if v is not None]
    return Event(step=step, summary=Summary(value=known))


def _images(step: int, profile: Profile) -> Event:
    layout = profile.layout if profile.layout.is_place else profile.layout.first_coordinate()
    pixels = mean_field_image(layout, layout.shares(profile.mean_field))
    png = io.BytesIO()
    Image.fromarray(pixels).save(png, "PNG")
    height, width, _ = pixels.shape
    image = Summary.Image(width=width, height=height, encoded_image_string=png.getvalue())
    tags = ("0_overview/3_crowd", "egta/mean_field")
    values = [Summary.Value(tag=tag, image=image) for tag in tags]
    return Event(step=step, summary=Summary(value=values))


def _hparam_values(config: Config, hyperparameters: Table) -> dict[str, float | str]:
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


def _events_of(
    record: Record, config: Config, profile: Profile, trained_with: Table
) -> list[Event]:
    row: Mapping[str, Any] = record.row
    if row.get("judged") is False:  # such an estimate may be far too low
        row = {**row, **dict.fromkeys(("regret", "regret_low", "regret_high")), "regrets": []}
    step = row["iteration"]
    # TensorBoard sorts charts by name, so the copies under 0_overview make its first screen.
    regret_name = "regret_estimate_lower_bound" if is_estimate(record.row) else "regret"
    values = {
        f"0_overview/1_{regret_name}": row["regret"],
        "0_overview/1_held_out_regret": row.get("held_out_regret"),
        "0_overview/2_capture": row.get("capture"),
        "0_overview/2_model_coverage": row.get("coverage"),
    }
    values |= {f"egta/{key}": row.get(key) for key in _SCALARS}
    if len(row["regrets"]) > 1:
        for key, tag in (("regrets", "regret"), ("captures", "capture")):
            values |= {f"egta/{tag}/population_{i}": v for i, v in enumerate(row.get(key, ()))}
    values |= {f"egta/budget/population_{i}": v for i, v in enumerate(row.get("budgets", ()))}
    values |= {f"egta/value/population_{i}": v for i, v in enumerate(row["values"])}
    values |= {f"time/{phase}": seconds for phase, seconds in record.phases.items()}
    outcomes = profile.mean_outcomes()
    values |= {f"outcomes/{name}": np.nanmean(series) for name, series in outcomes.items()}
    events = [_scalars(step, values)]
    # An oracle that takes no steps is left out. A deep one, which has hyperparameters, starts at 0.
    if row["env_steps"] > 0 or (step == 0 and trained_with):
        by_cost = {f"0_overview/1_{regret_name}_by_env_steps": row["regret"]}
        events.append(_scalars(row["env_steps"], by_cost))
    is_last = step >= config["iterations"] or meets(record.row, config["tolerance"])
    if is_last and any(len(series) > 1 for series in outcomes.values()):
        tags = [f"outcomes_over_time_at_iteration_{step}/{name}" for name in outcomes]
        for t, numbers in enumerate(zip(*outcomes.values(), strict=True)):
            pairs = zip(tags, numbers, strict=True)
            events.append(_scalars(t, {tag: n for tag, n in pairs if not np.isnan(n)}))
    for population, curve in record.curves.items():
        for env_steps, point in curve:
            tagged = {f"population_{population}/{tag}": value for tag, value in point.items()}
            events.append(_scalars(env_steps, tagged))
    if step <= 100 or step % 10 == 0:
        events.append(_images(step, profile.drawn()))
    if step == 0:
        # No list of columns is written: TensorBoard would use one run's list for all runs.
        # With no trial id, it shows the run's own name.
        session = hp.hparams_pb(_hparam_values(config, trained_with), trial_id="")
        events.append(Event(summary=session))
    return events
