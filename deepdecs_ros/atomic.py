"""Writing files so that a reader sees the old content or the new, never a part."""

import json
import os
from pathlib import Path

from deepdecs_ros.errors import InputError


def write_atomically(path: Path, content: str | bytes) -> None:
    """Replace `path` in one step, making its folder if needed.

    The content goes to a file beside it first, because a rename within one folder cannot be seen half done.
    """
    scratch = path.parent / f".{path.name}.{os.getpid()}.tmp"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with scratch.open("wb") as stream:
                stream.write(content.encode() if isinstance(content, str) else content)
                stream.flush()
                os.fsync(stream.fileno())
            scratch.replace(path)
        finally:
            scratch.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be written: {error.strerror}") from None


def to_json(value: object, *, ascii_only: bool = False) -> str:
    """Strict JSON, in which infinity is the string "inf" (which `float` reads back)."""
    spelt = {"Infinity": "inf", "-Infinity": "-inf", "NaN": "nan"}
    strict = json.loads(json.dumps(value), parse_constant=spelt.__getitem__)
    return json.dumps(strict, indent=1, ensure_ascii=ascii_only) + "\n"
