"""A record as TensorBoard events, written with TensorBoard's own classes and no torch."""

import io
import time
from typing import Any

import numpy as np
from numpy.typing import NDArray
from PIL import Image
from tensorboard.compat.proto.event_pb2 import Event
from tensorboard.compat.proto.summary_pb2 import Summary
from tensorboard.plugins.hparams.summary_v2 import hparams_pb
from tensorboard.summary.writer.record_writer import RecordWriter

from egta.methods.base import Record
from egta.settings.config import Config, flatten
from mfg_envs.envs.rendering import colour_crowd
from mfg_envs.inputs.checks import Floats

_SCALARS = (
    *("regret_low", "regret_high"),
    *("regret", "empirical_regret", "utility_queries", "env_steps", "rollouts"),
    *("surrogate_error", "surrogate_baseline_error", "capture", "reference_distance"),
)
_BY_POPULATION = {"regrets": "regret", "captures": "capture"}
_IMAGE_SIDE = 256
_FRAMES = 6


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


def _crowd_image(states: Floats, walls: NDArray[np.bool_]) -> Any:
    """In 1-D, time runs down and states across. In 2-D, a few frames from left to right."""
    times = states.shape[1]
    if len(walls) == 1:
        rows = np.unique(np.linspace(0, times - 1, _IMAGE_SIDE).astype(int))
        pixels = colour_crowd(states[:, rows].reshape(len(states), -1), walls.repeat(len(rows), 0))
        size = (_IMAGE_SIDE, _IMAGE_SIDE)
    else:
        shown = np.unique(np.linspace(0, times - 1, _FRAMES).astype(int))
        frames = [colour_crowd(states[:, t], walls) for t in shown]
        pixels = np.hstack([np.pad(frame, ((0, 0), (0, 1), (0, 0))) for frame in frames])[:, :-1]
        size = (2 * _IMAGE_SIDE, max(2 * _IMAGE_SIDE * len(pixels) // pixels.shape[1], 1))
    png = io.BytesIO()
    Image.fromarray(pixels).resize(size, Image.Resampling.NEAREST).save(png, "PNG")
    return Summary.Image(
        width=size[0], height=size[1], colorspace=3, encoded_image_string=png.getvalue()
    )


def events_of(record: Record, config: Config, states: Floats, walls: NDArray[np.bool_]) -> bytes:
    """The bytes that this iteration adds to the event file."""
    row, step = record.row, record.row["iteration"]
    values = {f"egta/{key}": row.get(key) for key in _SCALARS}
    for key, tag in _BY_POPULATION.items():
        values.update({f"egta/{tag}/population_{i}": v for i, v in enumerate(row.get(key, ()))})
    values.update({f"time/{phase}": seconds for phase, seconds in record.phases.items()})
    events = [_scalars(step, values)]
    for population, curve in record.curves.items():
        for env_steps, point in curve:
            tagged = {f"population_{population}/{tag}": value for tag, value in point.items()}
            events.append(_scalars(env_steps, tagged))
    if step <= 100 or step % 10 == 0:
        image = Summary.Value(tag="egta/mean_field", image=_crowd_image(states, walls))
        events.append(Event(step=step, summary=Summary(value=[image])))
    if step == 0:
        plain = {
            key: value if isinstance(value, int | float) else str(value)[:200]
            for key, value in flatten(config).items()
            if value is not None
        }
        events.append(Event(summary=hparams_pb(plain)))
    return _encode(events)
