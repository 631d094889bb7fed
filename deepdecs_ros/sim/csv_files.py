"""People's tracks as CSV.

The simulation node has no toolkit to lean on, so it reads tracks only in the one clean form that is written here.
"""

import csv
import math
from pathlib import Path

import numpy as np

from deepdecs_ros.errors import InputError
from deepdecs_ros.mobile.tracks import Tracks

_TRACKS_HEADER = ["time", "id", "x", "y"]
_ROWS_PER_PIECE = 50_000
_CURE = "`deepdecs simulate BUNDLE --tracks FILE` reads recordings in other forms"


def tracks_csv(tracks: Tracks) -> str:
    """Made in pieces, since a month's rows as Python objects would take a gigabyte."""
    columns = (tracks.times, tracks.people, tracks.positions.real, tracks.positions.imag)
    pieces = [",".join(_TRACKS_HEADER) + "\n"]
    for start in range(0, len(tracks.times), _ROWS_PER_PIECE):
        piece = (column[start : start + _ROWS_PER_PIECE].tolist() for column in columns)
        pieces.append("".join(map("{},{},{},{}\n".format, *piece)))
    return "".join(pieces)


def read_clean_tracks(path: Path) -> Tracks:
    """From the header time,id,x,y and rows of four numbers, in seconds and metres."""
    try:
        with path.open(encoding="utf-8-sig", newline="") as file:
            rows = csv.reader(file)
            if next(rows, None) != _TRACKS_HEADER:
                raise InputError(f"{path}, line 1: expected the header {','.join(_TRACKS_HEADER)}; {_CURE}")
            samples = [_sample(row, path, rows.line_num) for row in rows if row]
    except (OSError, UnicodeError, csv.Error) as error:
        raise InputError(f"{path}: cannot be read as a table of tracks ({error}); {_CURE}") from None
    if not samples:
        raise InputError(f"{path}: the table has no rows")
    times, ids, x, y = np.array(samples).T
    return Tracks.of(times, ids, x + 1j * y)


def _sample(row: list[str], path: Path, line: int) -> list[float]:
    try:
        numbers = [float(cell) for cell in row]
    except ValueError:
        numbers = []
    if len(numbers) != len(_TRACKS_HEADER) or not all(map(math.isfinite, numbers)):
        raise InputError(f"{path}, line {line}: expected four numbers; {_CURE}")
    return numbers
