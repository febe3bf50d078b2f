"""A record as TensorBoard events, written with TensorBoard's own classes and no torch."""

import io
import time
from typing import Any

from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams import metadata
from tensorboard.plugins.hparams import summary_v2 as hp
from tensorboard.plugins.hparams.plugin_data_pb2 import HParamsPluginData
from tensorboard.summary.writer.record_writer import RecordWriter

from egta.methods.base import Record, is_estimate, meets
from egta.profiles.base import Profile
from egta.runs.crowd_image import crowd_png
from egta.settings.config import Config, flatten
from egta.settings.options import CATALOGS
from mfg_envs.inputs import names

_SCALARS = (
    *("regret", "regret_low", "regret_high", "empirical_regret", "utility_queries", "env_steps"),
    *("rollouts", "surrogate_error", "surrogate_baseline_error", "capture", "reference_distance"),
)
# The settings that are text in every run.
_NAMES = (*CATALOGS, "method", "start")
# HPARAMS opens with five settings.
_FIRST_SETTINGS = ("oracle", "seed", "game", "solver", "method")
_METRICS = {"egta/regret": "regret", "egta/regret_high": "if estimated: 95% high"}


def _encode(events: list[Any]) -> bytes:
    buffer = io.BytesIO()
    writer = RecordWriter(buffer)
    for event in events:
        event.wall_time = time.time()
        writer.write(event.SerializeToString())
    return buffer.getvalue()


def header() -> bytes:
    """Without this version, TensorBoard drops events whenever the step goes back."""
    return _encode([Event(file_version="brain.Event:2")])


def _scalars(step: int, values: dict[str, Any]) -> Any:
    known = [Summary.Value(tag=k, simple_value=v) for k, v in values.items() if v is not None]
    return Event(step=step, summary=Summary(value=known))


def _hparam_values(config: Config, hyperparameters: dict[str, Any]) -> dict[str, float | str]:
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


def _hparams(plain: dict[str, float | str]) -> list[Any]:
    # One run's list of columns serves all runs, so it has the options of every built-in component.
    options = [
        f"{kind}.{option}"
        for kind, catalog in CATALOGS.items()
        for factory in catalog.values()
        for option in names.parameters(factory)
    ]
    columns = dict.fromkeys(
        [*_FIRST_SETTINGS, *plain, *CATALOGS, "learning_rate", "tolerance", *options]
    )
    metrics = [hp.Metric(tag, display_name=name) for tag, name in _METRICS.items()]
    experiment = hp.hparams_config_pb(list(map(hp.HParam, columns)), metrics)
    # TensorBoard sorts columns by name, but puts first those that are marked as differing.
    data = experiment.value[0].metadata.plugin_data
    described = metadata.parse_experiment_plugin_data(data.content)
    for column in described.hparam_infos[: len(_FIRST_SETTINGS)]:
        column.differs = True
    data.content = HParamsPluginData(
        experiment=described, version=metadata.PLUGIN_DATA_VERSION
    ).SerializeToString()
    # With no trial id, TensorBoard shows the run's own name.
    return [Event(summary=experiment), Event(summary=hp.hparams_pb(plain, trial_id=""))]


def events_of(
    record: Record, config: Config, profile: Profile, hyperparameters: dict[str, Any] | None
) -> bytes:
    """The bytes that this iteration adds to the event file."""
    row = record.row
    step = row["iteration"]
    # TensorBoard sorts charts by name, so the copies under 0_overview make its first screen.
    regret_name = "regret_estimate_lower_bound" if is_estimate(row) else "regret"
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
    if step == 0 or row["env_steps"] > 0:  # an oracle that takes no steps would draw a wall at 0
        by_cost = {f"0_overview/4_{regret_name}_by_env_steps": row["regret"]}
        events.append(_scalars(row["env_steps"], by_cost))
    is_last = step >= config["iterations"] or meets(row, config["tolerance"])
    if is_last and any(len(series) > 1 for series in outcomes.values()):
        for t, numbers in enumerate(zip(*outcomes.values(), strict=True)):
            tags = (f"outcomes_over_time_at_iteration_{step}/{name}" for name in outcomes)
            events.append(_scalars(t, dict(zip(tags, numbers, strict=True))))
    for population, curve in record.curves.items():
        for env_steps, point in curve:
            tagged = {f"population_{population}/{tag}": value for tag, value in point.items()}
            events.append(_scalars(env_steps, tagged))
    if step <= 100 or step % 10 == 0:
        drawn = profile.drawn()
        png, width, height = crowd_png(drawn.layout, drawn.mean_field)
        image = Summary.Image(width=width, height=height, colorspace=3, encoded_image_string=png)
        pictures = [
            Summary.Value(tag=tag, image=image) for tag in ("0_overview/3_crowd", "egta/mean_field")
        ]
        events.append(Event(step=step, summary=Summary(value=pictures)))
    if step == 0:
        events += _hparams(_hparam_values(config, hyperparameters or {}))
    return _encode(events)
