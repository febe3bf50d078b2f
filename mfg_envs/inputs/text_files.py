"""Reading text files in the encodings that editors save."""

import json
from pathlib import Path

from mfg_envs.inputs.checks import InputError

MAX_BYTES = 16 * 2**20


def read_text(path: Path, max_bytes: int = MAX_BYTES) -> str:
    """Read a UTF-8, UTF-16 or UTF-32 file of at most `max_bytes`."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    if len(data) > max_bytes:
        raise InputError(f"{path} is larger than the limit of {max_bytes // 2**20} MB")
    try:
        return data.decode(json.detect_encoding(data))
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        fault = "not UTF-8 or UTF-16; save it as UTF-8, unless it is damaged"
        raise InputError(f"{path}, line {line}: {fault}") from None
