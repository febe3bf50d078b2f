"""Choosing the coordinates of the state that a figure draws."""

from collections.abc import Sequence

from egta.profiles.samples import Sample
from mfg_envs.inputs.checks import InputError, brief, whole
from mfg_envs.inputs.names import lookup

Coordinates = Sequence[int | str] | None
_SHOWN = 3  # unless the user chooses


def chosen_coordinates(sample: Sample, coordinates: Coordinates) -> list[int]:
    """The indices of the user's `coordinates`, which are names or numbers; or of the first few."""
    titles = sample.state_titles
    if coordinates is None:
        return list(range(min(len(titles), _SHOWN)))
    listed = [coordinates] if isinstance(coordinates, str | int) else coordinates
    if not isinstance(listed, Sequence) or not listed:
        raise InputError(f"coordinates must list names or numbers, not {brief(coordinates)}")
    indices = []
    for entry in listed:
        if isinstance(entry, str) and (entry in titles or not entry.isdecimal()):
            indices.append(titles.index(lookup(entry, titles, "coordinate")))
        else:
            number = int(entry) if isinstance(entry, str) else entry
            indices.append(whole(number, "a coordinate", 0, len(titles) - 1))
    return list(dict.fromkeys(indices))


def omitted_note(sample: Sample, shown: list[int]) -> str:
    """A sentence for a caption, if the state has further coordinates."""
    count = len(sample.state_titles)
    if len(shown) == count:
        return ""
    return f" It shows {len(shown)} of {count} coordinates: choose others with --coordinates."
